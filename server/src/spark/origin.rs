//! How a worker comes by a function that is a closure on the server.
//!
//! A kernel or aggregate follows from the call that made it: the name, the arguments' types, those
//! that are constant, and the settings. Each remembers that call as its [`Origin`]. The worker
//! makes the call again (`functions/rebuild.rs`), with stand-ins for the other arguments.
//! Nothing is remembered in a server that has no workers.

use std::cell::RefCell;
use std::fmt;
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering};

use datafusion::common::ScalarValue;
use datafusion::logical_expr::{Expr, ident};
use datafusion_proto::protobuf;
use prost::Message;
use serde::de::Error as _;
use serde::{Deserialize, Deserializer, Serialize, Serializer};

use super::cast::Mode;
use super::constant;
use super::settings::Settings;
use super::typed::Typed;
use super::types::Type;
use crate::error::{Error, Result};

static REMEMBERS: AtomicBool = AtomicBool::new(false);

thread_local! {
    /// The calls that are being built, innermost last, each with how many functions it has made.
    static BUILDING: RefCell<Vec<(Arc<Invocation>, usize)>> = const { RefCell::new(Vec::new()) };
}

/// What makes functions.
#[derive(Serialize, Deserialize)]
pub enum Maker {
    Call {
        name: String,
        distinct: bool,
        ignore_nulls: Option<bool>,
    },
    Cast(Type, Mode),
    Part,
    Field(usize),
    OneZero,
    Padded(usize),
    OnlyRow,
    /// A call with more to it than its arguments.
    Unrepeatable,
}

#[derive(Serialize, Deserialize)]
pub struct Invocation {
    pub maker: Maker,
    pub args: Vec<Argument>,
    pub settings: Option<Settings>,
}

#[derive(Serialize, Deserialize)]
pub struct Argument {
    ty: Type,
    nullable: bool,
    name: String,
    alias: Option<String>,
    constant: Option<Constant>,
}

/// Is computed only if it is sent.
struct Constant(Expr, Type);

#[derive(Serialize, Deserialize)]
pub struct Origin {
    #[serde(with = "crate::serialization::shared")]
    pub invocation: Arc<Invocation>,
    /// Among the functions that the invocation made.
    position: usize,
    /// What tells the function from others, which the one made again must match.
    identity: String,
    /// Whether no other call had made this one.
    #[serde(skip)]
    is_outermost: bool,
}

pub fn remember_from_now_on() {
    REMEMBERS.store(true, Ordering::Relaxed);
}

/// The functions that are made until this is dropped come from one invocation.
pub struct Building;

pub fn begin<'a>(
    maker: impl FnOnce() -> Maker,
    args: impl IntoIterator<Item = &'a Typed>,
    settings: Option<&Settings>,
) -> Option<Building> {
    REMEMBERS.load(Ordering::Relaxed).then(|| {
        let args = args.into_iter().map(Argument::of).collect();
        let invocation = Arc::new(Invocation { maker: maker(), args, settings: settings.copied() });
        BUILDING.with_borrow_mut(|calls| calls.push((invocation, 0)));
        Building
    })
}

impl Drop for Building {
    fn drop(&mut self) {
        BUILDING.with_borrow_mut(Vec::pop);
    }
}

/// The origin of a function that is being made now.
pub fn origin(identity: impl fmt::Debug) -> Option<Origin> {
    BUILDING.with_borrow_mut(|calls| {
        let is_outermost = calls.len() == 1;
        let (invocation, made) = calls.last_mut()?;
        *made += 1;
        let (invocation, identity) = (Arc::clone(invocation), format!("{identity:?}"));
        Some(Origin { invocation, position: *made, identity, is_outermost })
    })
}

impl Origin {
    /// Whether this function, made again by the outermost call, is the one that was sent.
    pub fn repeats(&self, sent: &Self) -> bool {
        self.is_outermost && self.position == sent.position && self.identity == sent.identity
    }
}

pub fn unrepeatable() -> Error {
    Error::internal("A function cannot be made again from its call.")
}

impl Argument {
    fn of(arg: &Typed) -> Self {
        let Typed { expr, ty, nullable, name } = arg;
        let alias = if let Expr::Alias(alias) = expr { Some(alias.name.clone()) } else { None };
        let constant = constant::is_constant(expr).then(|| Constant(expr.clone(), ty.clone()));
        Self { ty: ty.clone(), nullable: *nullable, name: name.clone(), alias, constant }
    }

    pub fn stand_in(&self) -> Typed {
        let expr = self.constant.as_ref().map_or_else(|| ident(&self.name), |it| it.0.clone());
        let expr = self.alias.iter().fold(expr, Expr::alias);
        Typed::new(expr, self.ty.clone(), self.nullable).named(&self.name)
    }
}

impl Serialize for Constant {
    fn serialize<S: Serializer>(&self, to: S) -> Result<S::Ok, S::Error> {
        use serde::ser::Error as _;
        let Self(expr, ty) = self;
        let scalar = constant::evaluate(expr)
            .and_then(|value| value.ok_or_else(unrepeatable)?.to_scalar(ty))
            .map_err(S::Error::custom)?;
        let message = protobuf::ScalarValue::try_from(&scalar).map_err(S::Error::custom)?;
        (hex::encode(message.encode_to_vec()), ty).serialize(to)
    }
}

impl<'de> Deserialize<'de> for Constant {
    fn deserialize<D: Deserializer<'de>>(from: D) -> Result<Self, D::Error> {
        let (digits, ty) = <(String, Type)>::deserialize(from)?;
        let bytes = hex::decode(digits).map_err(D::Error::custom)?;
        let message = protobuf::ScalarValue::decode(&bytes[..]).map_err(D::Error::custom)?;
        let scalar = ScalarValue::try_from(&message).map_err(D::Error::custom)?;
        Ok(Self(Expr::Literal(scalar, None), ty))
    }
}
