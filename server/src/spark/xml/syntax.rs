//! XML text to a tree. A prefix is only a part of its name, and no entity but XML's own five is
//! expanded, so nothing is ever fetched.

use quick_xml::Reader;
use quick_xml::escape::{resolve_xml_entity, unescape};
use quick_xml::events::{BytesStart, Event};

use super::Dialect;

const MAX_DEPTH: usize = 1000;

/// Why a record is malformed.
pub type Fault = String;

pub struct Element {
    pub name: String,
    pub attributes: Vec<(String, String)>,
    pub content: Vec<Node>,
}

pub enum Node {
    Element(Element),
    /// All the text between two tags, without its comments.
    Text(String),
}

impl Element {
    pub fn has_children(&self) -> bool {
        self.content.iter().any(|node| matches!(node, Node::Element(_)))
    }

    /// The children, and the texts that are more than layout.
    pub fn parts(&self) -> impl Iterator<Item = &Node> {
        let is_layout = |text: &str| text.chars().all(|c| c <= ' ');
        self.content.iter().filter(move |node| !matches!(node, Node::Text(text) if is_layout(text)))
    }

    /// What stands between the element's tags. As in Spark, nothing in it is escaped.
    #[recursive::recursive]
    pub fn write_content(&self, out: &mut String) {
        for node in &self.content {
            match node {
                Node::Text(text) => *out += text,
                Node::Element(child) => {
                    *out += &format!("<{}", child.name);
                    for (name, value) in &child.attributes {
                        *out += &format!(" {name}=\"{value}\"");
                    }
                    out.push('>');
                    child.write_content(out);
                    *out += &format!("</{}>", child.name);
                }
            }
        }
    }
}

impl Dialect {
    /// The root element. What follows it is not read.
    pub(super) fn parse(&self, text: &str) -> Result<Element, Fault> {
        let mut reader = Reader::from_str(text);
        reader.config_mut().expand_empty_elements = true;
        let mut open: Vec<Element> = Vec::new();
        loop {
            let text = match reader.read_event().map_err(fault)? {
                Event::Start(_) if open.len() == MAX_DEPTH => {
                    return Err(format!("it is more than {MAX_DEPTH} elements deep"));
                }
                Event::Start(tag) => {
                    open.push(self.element(&tag)?);
                    continue;
                }
                Event::End(_) => {
                    let closed = open.pop().ok_or("it begins with an end tag")?;
                    let Some(parent) = open.last_mut() else { return Ok(closed) };
                    parent.content.push(Node::Element(closed));
                    continue;
                }
                Event::Text(text) => text.xml10_content().map_err(fault)?.into_owned(),
                Event::CData(text) => text.xml10_content().map_err(fault)?.into_owned(),
                Event::GeneralRef(entity) => match entity.resolve_char_ref().map_err(fault)? {
                    Some(c) => c.to_string(),
                    None => resolve_xml_entity(&entity.decode().map_err(fault)?)
                        .ok_or("it uses an entity that is not XML's own")?
                        .to_owned(),
                },
                Event::Eof => return Err("it ends before its root element does".to_owned()),
                _ => continue,
            };
            let Some(parent) = open.last_mut() else {
                text.trim()
                    .is_empty()
                    .then_some(())
                    .ok_or("it has text before its root element")?;
                continue;
            };
            match parent.content.last_mut() {
                Some(Node::Text(earlier)) => *earlier += &text,
                _ => parent.content.push(Node::Text(text)),
            }
        }
    }

    fn element(&self, tag: &BytesStart) -> Result<Element, Fault> {
        let mut attributes = Vec::new();
        for attribute in tag.attributes() {
            let attribute = attribute.map_err(fault)?;
            let spaced = String::from_utf8_lossy(&attribute.value).replace("\r\n", " ");
            let spaced = spaced.replace(['\t', '\n', '\r'], " ");
            let value = unescape(&spaced).map_err(fault)?.into_owned();
            attributes.push((self.name(attribute.key.into_inner()), value));
        }
        Ok(Element { name: self.name(tag.name().into_inner()), attributes, content: Vec::new() })
    }

    fn name(&self, written: &[u8]) -> String {
        let name = String::from_utf8_lossy(written);
        match name.rsplit_once(':') {
            Some((_, local)) if self.drops_prefixes => local.to_owned(),
            _ => name.into_owned(),
        }
    }

    /// The attributes that count, by the names of their fields.
    pub(super) fn attributes<'a>(&self, element: &'a Element) -> Vec<(String, &'a str)> {
        let kept = element.attributes.iter().filter(|_| !self.drops_attributes);
        kept.map(|(name, value)| (format!("{}{name}", self.attribute_prefix), &**value)).collect()
    }
}

fn fault(error: impl std::fmt::Display) -> Fault {
    error.to_string()
}
