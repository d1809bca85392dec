//! Targets and their sessions, as text.

use std::time::Duration;

use cuttle_iscsi::{GatewayInfo, SessionInfo, Sessions, Target};
use cuttle_model::format_size;
use serde::Serialize;

use crate::duration;
use crate::output::{self, count};

/// What `target show` shows.
#[derive(Serialize)]
pub struct Shown {
    #[serde(flatten)]
    pub target: Target,
    pub gateways: Vec<GatewayInfo>,
    #[serde(flatten)]
    pub sessions: Sessions,
}

pub fn mode(read_only: bool) -> &'static str {
    if read_only { "read-only" } else { "read-write" }
}

pub fn row(target: &Target) -> [String; 3] {
    [target.name.to_string(), target.luns.len().to_string(), admits(target)]
}

impl Shown {
    pub fn text(&self) -> String {
        let Self { target, gateways, sessions: Sessions { sessions, unreachable, .. } } = self;
        let mut facts = vec![("Name", target.name.to_string())];
        facts.extend(gateways.iter().map(|gateway| {
            let note = if unreachable.contains(&gateway.id) { ", which does not answer" } else { "" };
            ("Portal", format!("{},{} on {}{note}", gateway.portal, gateway.id.portal_group(), gateway.id))
        }));
        facts.extend(target.luns.iter().map(|(number, lun)| {
            ("LUN", format!("{number}: volume {}, {}, naa.{}", lun.volume, mode(lun.read_only), lun.serial))
        }));
        facts.push(("Admits", admits(target)));
        facts.extend(
            target.allowed.iter().map(|rule| ("Listed", format!("{}, {}", rule.who, mode(rule.read_only)))),
        );
        facts.extend(
            target
                .accounts
                .iter()
                .map(|(user, rights)| ("Account", format!("{user}, {}", mode(rights.read_only)))),
        );
        facts.extend(target.mutual_account.clone().map(|user| ("Proves itself as", user)));
        facts.extend((!target.owner.is_empty()).then(|| ("Managed by", target.owner.clone())));
        facts.push(("Sessions", sessions.len().to_string()));
        if sessions.is_empty() {
            return output::fields(facts);
        }
        let titles =
            ["INITIATOR", "FROM", ">GATEWAY", "ACCESS", ">AGE", ">READS", ">READ", ">WRITES", ">WRITTEN"];
        format!("{}\n\n{}", output::fields(facts), output::table(titles, sessions.iter().map(session_row)))
    }
}

fn admits(target: &Target) -> String {
    let accounts = count(target.accounts.len(), "account");
    match (target.allowed.len(), target.accounts.is_empty()) {
        (0, false) if !target.listed_only => format!("anyone, with CHAP ({accounts})"),
        (0, _) => "nobody".into(),
        (listed, true) => format!("those on its list of {listed}"),
        (listed, false) => format!("those on its list of {listed}, with CHAP ({accounts})"),
    }
}

fn session_row(session: &SessionInfo) -> [String; 9] {
    let account = session.account.as_ref().map(|user| format!(" as {user}")).unwrap_or_default();
    [
        session.initiator.clone(),
        session.addresses.join(", "),
        session.gateway.0.to_string(),
        format!("{}{account}", mode(session.read_only)),
        duration::format(Duration::from_secs(session.age_seconds)),
        session.reads.to_string(),
        format_size(session.read_bytes),
        session.writes.to_string(),
        format_size(session.written_bytes),
    ]
}
