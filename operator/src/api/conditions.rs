//! Conditions. Invariant: an unchanged verdict gives an identical condition, so it causes no write.

use k8s_openapi::apimachinery::pkg::apis::meta::v1::{Condition, ObjectMeta, Time};
use k8s_openapi::jiff::Timestamp;

/// Bytes in a message: what an event may hold.
const MESSAGE_BYTES_MAX: usize = 1024;

/// A condition without its bookkeeping.
#[derive(Clone, Debug, Eq, PartialEq)]
pub struct Verdict {
    /// `None` while it cannot be known.
    pub holds: Option<bool>,
    pub reason: &'static str,
    pub message: String,
}

impl Verdict {
    pub fn yes(reason: &'static str, message: impl ToString) -> Self {
        Self { holds: Some(true), reason, message: clip(&message.to_string()) }
    }

    pub fn no(reason: &'static str, message: impl ToString) -> Self {
        Self { holds: Some(false), ..Self::yes(reason, message) }
    }

    pub fn unknown(reason: &'static str, message: impl ToString) -> Self {
        Self { holds: None, ..Self::yes(reason, message) }
    }

    /// The condition of type `kind`, which keeps its transition time unless its status has changed.
    pub fn condition(
        &self,
        kind: &str,
        object: &ObjectMeta,
        before: &[Condition],
        now: Timestamp,
    ) -> Condition {
        let status = self.holds.map_or("Unknown", |holds| if holds { "True" } else { "False" });
        let same = before.iter().find(|condition| condition.type_ == kind && condition.status == status);
        Condition {
            type_: kind.into(),
            status: status.into(),
            reason: self.reason.into(),
            message: self.message.clone(),
            observed_generation: object.generation,
            last_transition_time: same.map_or(Time(now), |condition| condition.last_transition_time.clone()),
        }
    }
}

/// Cuts a message to the length that the API server accepts.
pub fn clip(message: &str) -> String {
    message[..message.floor_char_boundary(MESSAGE_BYTES_MAX)].trim().to_owned()
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn the_transition_time_moves_only_with_the_status() {
        let [early, late] = [1, 2].map(|second| Timestamp::from_second(second).unwrap());
        let object = ObjectMeta { generation: Some(7), ..ObjectMeta::default() };
        let before = [Verdict::no("A", "a").condition("Ready", &object, &[], early)];

        let still = Verdict::no("B", "b").condition("Ready", &object, &before, late);
        assert_eq!((still.last_transition_time.0, still.observed_generation), (early, Some(7)));
        assert_eq!(
            Verdict::yes("C", "c").condition("Ready", &object, &before, late).last_transition_time.0,
            late
        );
    }

    #[test]
    fn a_long_message_is_cut_between_characters() {
        assert_eq!(clip(&"€".repeat(400)), "€".repeat(341));
    }
}
