//! Decides who may use a target.
//!
//! Invariant: an initiator must pass the list, if the target has ever had one, and also log in to a bound
//! account, if it has any. A target with neither admits nobody.

use std::net::IpAddr;

use super::{Rights, Target, Who};
use crate::Name;

/// The far end of a connection.
#[derive(Clone, Debug)]
pub struct Caller {
    pub initiator: Name,
    pub address: IpAddr,
    /// Set once CHAP has proved it.
    pub account: Option<String>,
}

impl Target {
    /// What the caller may do. It may write only if both its rule and its account say so.
    pub(crate) fn rights(&self, caller: &Caller) -> Option<Rights> {
        let listed = self.listed_rights(caller)?;
        if self.accounts.is_empty() {
            return Some(listed);
        }
        let bound = self.accounts.get(caller.account.as_ref()?)?;
        Some(Rights { read_only: listed.read_only || bound.read_only })
    }

    /// What the caller could do at most, whatever its account. The narrowest rule that matches decides.
    pub(crate) fn listed_rights(&self, caller: &Caller) -> Option<Rights> {
        if !self.listed_only && self.allowed.is_empty() {
            return (!self.accounts.is_empty()).then(Rights::default);
        }
        let narrowness = |who: &Who| match who {
            Who::Initiator(name) => (*name == caller.initiator).then_some(u8::MAX),
            Who::Address(network) => network.contains(&caller.address).then(|| network.prefix_len()),
        };
        let matches = self.allowed.iter().filter_map(|rule| Some((narrowness(&rule.who)?, rule.read_only)));
        matches.max().map(|(_, read_only)| Rights { read_only })
    }

    /// Whether discovery shows it. An initiator on the list sees it without an account.
    pub(crate) fn is_visible_to(&self, caller: &Caller) -> bool {
        self.rights(caller).is_some() || (!self.allowed.is_empty() && self.listed_rights(caller).is_some())
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::Rule;

    #[test]
    fn the_list_and_the_accounts_must_both_agree() {
        let host: Name = "iqn.2026-01.test:host".parse().unwrap();
        let named = |read_only| Rule { who: Who::Initiator(host.clone()), read_only };
        let network = |text, read_only| Rule { who: Who::address(text).unwrap(), read_only };
        let cases = [
            // Name, rules, whether the bound account is read-only, the caller's account, and the outcome.
            ("nothing is set", None, None, None, None),
            ("by name", Some(vec![named(false)]), None, None, Some(false)),
            ("another network", Some(vec![network("10.0.1.0/24", false)]), None, None, None),
            (
                "name over address",
                Some(vec![network("10.0.0.7", true), named(false)]),
                None,
                None,
                Some(false),
            ),
            (
                "the narrower network",
                Some(vec![network("10.0.0.0/24", true), network("10.0.0.0/8", false)]),
                None,
                None,
                Some(true),
            ),
            ("by account alone", None, Some(false), Some("user"), Some(false)),
            ("an unbound account", None, Some(false), Some("other"), None),
            ("listed, but without CHAP", Some(vec![named(false)]), Some(false), None, None),
            ("a read-only account", Some(vec![named(false)]), Some(true), Some("user"), Some(true)),
            ("the list was emptied", Some(vec![]), Some(false), Some("user"), None),
        ];
        for (name, rules, bound, account, expected) in cases {
            let target = Target {
                listed_only: rules.is_some(),
                allowed: rules.unwrap_or_default(),
                accounts: bound.map(|read_only| ("user".into(), Rights { read_only })).into_iter().collect(),
                ..Target::new(host.clone())
            };
            let account = account.map(String::from);
            let caller = Caller { initiator: host.clone(), address: [10, 0, 0, 7].into(), account };
            assert_eq!(target.rights(&caller).map(|rights| rights.read_only), expected, "{name}");
        }
    }
}
