//! The SQLSTATE that Spark gives each condition that we raise.

const STATES: &[(&str, &str)] = &[("UNSUPPORTED_FEATURE", "0A000")];

/// A sub-condition (`A.B`) has the state of its parent.
pub fn of(condition: &str) -> Option<&'static str> {
    let parent = condition.split('.').next()?;
    STATES.iter().find(|(name, _)| *name == parent).map(|(_, state)| *state)
}
