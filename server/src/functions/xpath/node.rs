//! XPath's view of a document, in which attributes are nodes too. Nothing here recurses, so a
//! document may be of any depth.

use itertools::Itertools;
use roxmltree::Attribute;

use super::parse::{Axis, Test};

/// Nodes sort in document order.
#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
pub struct Node<'a> {
    tree: roxmltree::Node<'a, 'a>,
    /// The position of an attribute in its element, `tree`.
    attribute: Option<usize>,
}

impl<'a> From<roxmltree::Node<'a, 'a>> for Node<'a> {
    fn from(tree: roxmltree::Node<'a, 'a>) -> Self {
        Self { tree, attribute: None }
    }
}

impl<'a> Node<'a> {
    fn attribute(self) -> Option<Attribute<'a, 'a>> {
        self.tree.attributes().nth(self.attribute?)
    }

    pub fn root(self) -> Self {
        self.tree.document().root().into()
    }

    /// The DOM's value, which an element lacks.
    pub fn value(self) -> Option<&'a str> {
        match (self.attribute(), self.tree.pi()) {
            (Some(attribute), _) => Some(attribute.value()),
            (_, Some(instruction)) => Some(instruction.value.unwrap_or_default()),
            _ => self.tree.text().filter(|_| !self.tree.is_element()),
        }
    }

    pub fn string(self) -> String {
        let texts = self.tree.descendants().filter(|node| node.is_text());
        self.value().map_or_else(|| texts.filter_map(|node| node.text()).collect(), str::to_owned)
    }

    pub fn local_name(self) -> &'a str {
        match (self.attribute(), self.tree.pi()) {
            (Some(attribute), _) => attribute.name(),
            (_, Some(instruction)) => instruction.target,
            _ => self.tree.tag_name().name(),
        }
    }

    /// The name as it is written, with its prefix.
    pub fn name(self) -> &'a str {
        let start = match self.attribute() {
            Some(attribute) => attribute.range().start,
            None if self.tree.is_element() => self.tree.range().start + 1,
            None => return self.local_name(),
        };
        let rest = self.tree.document().input_text().get(start..).unwrap_or_default();
        rest.split([' ', '\t', '\r', '\n', '/', '>', '=']).next().unwrap_or_default()
    }

    pub fn passes(self, test: &Test, axis: Axis) -> bool {
        let in_tree = self.attribute.is_none();
        match test {
            Test::Node => true,
            Test::Text => self.tree.is_text(),
            Test::Comment => self.tree.is_comment(),
            Test::Instruction(target) => {
                self.tree.is_pi() && target.as_ref().is_none_or(|name| name == self.local_name())
            }
            Test::Name(name) => {
                (axis == Axis::Attribute || (in_tree && self.tree.is_element()))
                    && name.as_ref().is_none_or(|name| name == self.local_name())
            }
        }
    }

    /// The nodes on an axis, nearest first.
    pub fn along(self, axis: Axis) -> Vec<Self> {
        let (tree, in_tree) = (self.tree, self.attribute.is_none());
        let all = || tree.document().descendants();
        let found = match axis {
            Axis::Itself => return vec![self],
            Axis::AncestorOrSelf => return [vec![self], self.along(Axis::Ancestor)].concat(),
            Axis::DescendantOrSelf => return [vec![self], self.along(Axis::Descendant)].concat(),
            Axis::Parent => tree.ancestors().skip(in_tree.into()).take(1).collect_vec(),
            Axis::Ancestor => tree.ancestors().skip(in_tree.into()).collect(),
            Axis::Following => {
                let own = if in_tree { tree.descendants().count() } else { 1 };
                all().skip(tree.id().get_usize() + own).collect()
            }
            Axis::Preceding => {
                let mut above = tree.ancestors().peekable();
                let before = all().take(tree.id().get_usize() + 1).collect_vec();
                before.into_iter().rev().filter(|node| above.next_if_eq(node).is_none()).collect()
            }
            _ if !in_tree => Vec::new(),
            Axis::Attribute => {
                let positions = 0..tree.attributes().len();
                return positions.map(|at| Self { tree, attribute: Some(at) }).collect();
            }
            Axis::Child => tree.children().collect(),
            Axis::Descendant => tree.descendants().skip(1).collect(),
            Axis::FollowingSibling => tree.next_siblings().skip(1).collect(),
            Axis::PrecedingSibling => tree.prev_siblings().skip(1).collect(),
        };
        found.into_iter().map(Self::from).collect()
    }
}
