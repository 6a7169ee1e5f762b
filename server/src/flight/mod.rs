//! Arrow Flight SQL, on the port of Spark Connect and over the same sessions and planner.
//!
//! A call passes the [`gate`], which checks the token and finds the [`client`]'s session, and is
//! answered by [`service`]. A [`statement`] is checked when the client asks for its flight, and runs
//! when the client redeems the ticket; [`rows`] encodes the result. Tickets and [`prepared`]
//! statements hold all that is needed to run them, so the server keeps nothing for either.

mod catalog;
mod client;
mod gate;
mod options;
mod prepared;
mod rows;
mod service;
mod stash;
mod statement;
mod status;

pub use self::gate::handler;
