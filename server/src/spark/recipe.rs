//! How a worker comes by a function that is a closure on the server.
//!
//! A kernel or aggregate follows from the call that made it: the name, the arguments' types, those
//! that are constant, and the settings. Each remembers that call as its [`Origin`]. The worker
//! makes the call again, with stand-ins for the other arguments, and picks the same function out of
//! the result. Nothing is remembered in a server that has no workers.

use std::cell::RefCell;
use std::fmt;
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering};

use datafusion::common::ScalarValue;
use datafusion::common::tree_node::{TreeNode, TreeNodeRecursion};
use datafusion::logical_expr::{AggregateUDF, Expr, ScalarUDF, ident};
use datafusion_proto::protobuf;
use prost::Message;
use serde::de::Error as _;
use serde::{Deserialize, Deserializer, Serialize, Serializer};

use super::cast::{Mode, cast};
use super::functions::{self, Call, aggregate_origin, one_zero};
use super::kernel::Kernel;
use super::settings::Settings;
use super::typed::Typed;
use super::types::Type;
use super::{constant, extract, padding};
use crate::error::{Error, Result};

static REMEMBERS: AtomicBool = AtomicBool::new(false);

thread_local! {
    /// The calls that are being built, innermost last, each with how many functions it has made.
    static BUILDING: RefCell<Vec<(Arc<Recipe>, usize)>> = const { RefCell::new(Vec::new()) };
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
struct Recipe {
    maker: Maker,
    args: Vec<Argument>,
    settings: Option<Settings>,
}

#[derive(Serialize, Deserialize)]
struct Argument {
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
    #[serde(with = "crate::serial::shared")]
    recipe: Arc<Recipe>,
    /// Among the functions that the recipe made.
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

/// The functions that are made until this is dropped come from one recipe.
pub struct Building;

pub fn begin<'a>(
    maker: impl FnOnce() -> Maker,
    args: impl IntoIterator<Item = &'a Typed>,
    settings: Option<&Settings>,
) -> Option<Building> {
    REMEMBERS.load(Ordering::Relaxed).then(|| {
        let args = args.into_iter().map(Argument::of).collect();
        let recipe = Arc::new(Recipe { maker: maker(), args, settings: settings.copied() });
        BUILDING.with_borrow_mut(|calls| calls.push((recipe, 0)));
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
        let (recipe, made) = calls.last_mut()?;
        *made += 1;
        let (recipe, identity) = (Arc::clone(recipe), format!("{identity:?}"));
        Some(Origin { recipe, position: *made, identity, is_outermost })
    })
}

impl Maker {
    pub fn of(call: &Call) -> Self {
        let Call { name, distinct, ignore_nulls, .. } = *call;
        match call.within_group.is_empty() {
            true => Self::Call { name: name.to_owned(), distinct, ignore_nulls },
            false => Self::Unrepeatable,
        }
    }
}

impl Origin {
    pub fn kernel(&self) -> Result<Arc<ScalarUDF>> {
        self.find(|expr| match expr {
            Expr::ScalarFunction(call) => Some((Kernel::of(expr)?.0.origin()?, &call.func)),
            _ => None,
        })
    }

    pub fn aggregate(&self) -> Result<Arc<AggregateUDF>> {
        self.find(|expr| match expr {
            Expr::AggregateFunction(call) => Some((aggregate_origin(&call.func)?, &call.func)),
            _ => None,
        })
    }

    fn find<T>(&self, function: impl Fn(&Expr) -> Option<(&Self, &Arc<T>)>) -> Result<Arc<T>> {
        let is_same = |other: &Self| {
            other.is_outermost && other.position == self.position && other.identity == self.identity
        };
        let mut found = None;
        self.recipe.follow()?.expr.apply(|expr| {
            if let Some((_, function)) = function(expr).filter(|(origin, _)| is_same(origin)) {
                found = Some(Arc::clone(function));
            }
            Ok(TreeNodeRecursion::Continue)
        })?;
        found.ok_or_else(unrepeatable)
    }
}

fn unrepeatable() -> Error {
    Error::internal("A function cannot be made again from its call.")
}

impl Recipe {
    fn follow(&self) -> Result<Typed> {
        let args: Vec<_> = self.args.iter().map(Argument::stand_in).collect();
        let settings = &self.settings.unwrap_or_default();
        match (&self.maker, &args[..]) {
            (Maker::Call { name, distinct, ignore_nulls }, _) => {
                let mut call = Call::new(name, args, settings);
                (call.distinct, call.ignore_nulls) = (*distinct, *ignore_nulls);
                functions::find(name)?.apply(call)
            }
            (Maker::Cast(to, mode), [input]) => cast(input.clone(), to, *mode, settings),
            (Maker::Part, [whole, key]) => extract::part(whole.clone(), key.clone(), settings),
            (Maker::Field(index), [record]) => {
                extract::fields(record).into_iter().nth(*index).ok_or_else(unrepeatable)
            }
            (Maker::OneZero, [key]) => Ok(one_zero(key.clone())),
            (Maker::Padded(width), [text]) => Ok(padding::padded(text.clone(), *width)),
            (Maker::OnlyRow, [count, first]) => Ok(extract::only_row(count.clone(), first.clone())),
            _ => Err(unrepeatable()),
        }
    }
}

impl Argument {
    fn of(arg: &Typed) -> Self {
        let Typed { expr, ty, nullable, name } = arg;
        let alias = if let Expr::Alias(alias) = expr { Some(alias.name.clone()) } else { None };
        let constant = constant::is_constant(expr).then(|| Constant(expr.clone(), ty.clone()));
        Self { ty: ty.clone(), nullable: *nullable, name: name.clone(), alias, constant }
    }

    fn stand_in(&self) -> Typed {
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
