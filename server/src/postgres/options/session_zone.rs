//! The time zone of PostgreSQL's sessions. It is the server machine's, as pgjdbc's is the JVM's, and
//! it travels with a login so that workers use it too.

use std::sync::OnceLock;
use std::sync::atomic::{AtomicUsize, Ordering};

use chrono::Utc;
use chrono_tz::TZ_VARIANTS;
use itertools::Itertools;
use serde::{Deserialize, Serialize};

use crate::postgres::wall_clock;
use crate::spark::zone::{MICROS_PER_DAY, Zone};

/// Zones are compared once a week from 1900 to 2037, here in days since 1970.
const COMPARED_DAYS: (i32, i32) = (-25_567, 24_837);
const MOST_SUBSTITUTES: usize = 8;

#[derive(Debug, Serialize, Deserialize)]
pub struct SessionZone {
    zone: Zone,
    name: String,
    /// Other names to try, once PostgreSQL has refused the zone's own.
    #[serde(skip)]
    substitutes: OnceLock<Vec<&'static str>>,
    #[serde(skip)]
    substitute: AtomicUsize,
}

impl SessionZone {
    pub fn of_machine() -> Self {
        let zone = wall_clock::zone();
        let name = match zone {
            Zone::UTC | Zone::Region(_) => zone.to_string(),
            // PostgreSQL counts such an offset westward, as POSIX does.
            Zone::Fixed(seconds) => format!("GMT{}", Zone::Fixed(-seconds)),
        };
        Self { zone, name, substitutes: OnceLock::new(), substitute: AtomicUsize::new(0) }
    }

    /// The value for `TimeZone`.
    pub fn name(&self) -> &str {
        let at = self.substitute.load(Ordering::SeqCst);
        self.substitutes.get().and_then(|names| names.get(at)).copied().unwrap_or(&self.name)
    }

    /// Moves on from a name that PostgreSQL does not know, if another is left. Its zone files may be
    /// too old for `Europe/Kyiv`, or leave out former names such as `Asia/Calcutta`.
    pub fn replace(&self, refused: &str) -> bool {
        let names = self.substitutes.get_or_init(|| substitutes(self.zone));
        let next = names.iter().position(|name| *name == refused).map_or(0, |at| at + 1);
        self.substitute.fetch_max(next, Ordering::SeqCst) < names.len() && next < names.len()
    }
}

impl PartialEq for SessionZone {
    fn eq(&self, other: &Self) -> bool {
        self.zone == other.zone
    }
}

/// The regions whose clocks agree with a zone's from now on. Those that have agreed longest are first.
fn substitutes(zone: Zone) -> Vec<&'static str> {
    let agrees_since = |other: Zone| {
        let days = (COMPARED_DAYS.0..COMPARED_DAYS.1).rev().step_by(7);
        let instants = days.map(|day| i64::from(day) * MICROS_PER_DAY);
        instants.take_while(|at| zone.offset_at(*at) == other.offset_at(*at)).last()
    };
    let now = Utc::now().timestamp_micros();
    let others = TZ_VARIANTS.iter().filter(|region| Zone::Region(**region) != zone);
    let others = others.filter_map(|tz| Some((agrees_since(Zone::Region(*tz))?, tz.name())));
    let others = others.filter(|(since, _)| *since <= now).sorted();
    others.map(|(_, name)| name).take(MOST_SUBSTITUTES).collect()
}
