//! The cluster, as this machine sees it: the daemons that it reaches, its clock, and every warning.

use std::time::{Duration, UNIX_EPOCH};

use cuttle_client::{Client, Config, proto as v1};
use cuttle_transport::{Credentials, Role};
use futures::{StreamExt, stream};

use super::{Check, Verdict};
use crate::output::{count, error_line};
use crate::view::now;
use crate::{Context, duration, mds};

const DAY_SECONDS: u64 = 86_400;
const RENEW_WITHIN_DAYS: u64 = 14;
const SKEW_NOTICED: Duration = Duration::from_secs(2);
/// Well before S3 refuses signed requests, which it does at 15 minutes.
const SKEW_HARMFUL: Duration = Duration::from_secs(300);
const CONNECTIONS_MAX: usize = 32;
const NAMES_MAX: usize = 5;

pub async fn checks(context: &Context) -> Vec<Check> {
    let mut checks = Vec::new();
    let outcome = async {
        let config = context.config()?;
        checks.extend(expiry(&config).map(|expiry| certificate(expiry, now())));
        let client = Client::connect(&config).await?;
        let status = client.status().await?;
        let monitors = status.monitors.iter().map(|it| (it.address.clone(), it.address.clone()));
        checks.push(reach(&client, "monitors", Role::Mon, monitors.collect()).await);
        let osds = status.osds.iter().filter_map(|it| {
            let osd = it.osd.as_ref().filter(|osd| osd.up)?;
            Some((format!("osd.{} at {}", it.id, osd.address), osd.address.clone()))
        });
        checks.push(reach(&client, "osds", Role::Osd, osds.collect()).await);
        checks.push(clock(&client).await);
        let warnings: Vec<_> = mds::absence(&client).await.into_iter().chain(status.warnings).collect();
        if warnings.is_empty() {
            checks.push(Check::ok("health", "the cluster has no warnings"));
        }
        checks.extend(warnings.into_iter().map(|warning| {
            let verdict =
                if warning.severity() == v1::Health::Error { Verdict::Failed } else { Verdict::Warning };
            verdict.of("health", warning.message, warning.remedy)
        }));
        anyhow::Ok(())
    };
    if let Err(error) = outcome.await {
        let line = error_line(&error);
        let (cause, remedy) = line.rsplit_once("; ").unwrap_or((&line, "check the configuration"));
        checks.push(Verdict::Failed.of("cluster", cause, remedy));
    }
    checks
}

fn expiry(config: &Config) -> Option<u64> {
    Credentials::load(&config.certificates).ok()?.expiry()
}

fn certificate(expiry: u64, now: u64) -> Check {
    let remedy = "issue a new one with `cuttle certificate issue`; in Kubernetes, see the operator's log";
    let Some(days) = expiry.checked_sub(now).map(|left| left / DAY_SECONDS) else {
        return Verdict::Failed.of("certificate", "it has expired, by this machine's clock", remedy);
    };
    let finding = format!("it is good for another {}", count(days, "day"));
    match days < RENEW_WITHIN_DAYS {
        true => Verdict::Warning.of("certificate", finding, remedy),
        false => Check::ok("certificate", finding),
    }
}

/// Connects to each daemon, given by name and address.
async fn reach(client: &Client, name: &'static str, role: Role, daemons: Vec<(String, String)>) -> Check {
    let tries = stream::iter(&daemons).map(|(daemon, address)| async move {
        client.transport().connect(address, role).await.is_err().then_some(daemon.as_str())
    });
    let silent: Vec<_> = tries.buffered(CONNECTIONS_MAX).filter_map(std::future::ready).collect().await;
    let finding = format!("{} of {} answer from here", daemons.len() - silent.len(), daemons.len());
    if silent.is_empty() {
        return Check::ok(name, finding);
    }
    // The monitors have just answered, so they have a quorum; but I/O waits for an OSD that counts as up.
    let verdict = if role == Role::Mon { Verdict::Warning } else { Verdict::Failed };
    let (named, rest) = silent.split_at(silent.len().min(NAMES_MAX));
    let finding =
        format!("{finding}; not {}{}", named.join(", "), if rest.is_empty() { "" } else { ", ..." });
    verdict.of(name, finding, "check that they run, and the firewalls and network policies on the way")
}

async fn clock(client: &Client) -> Check {
    let time = || UNIX_EPOCH.elapsed().unwrap_or_default();
    let before = time();
    match client.traffic(None).await {
        Ok(answer) => judge_clock(before, Duration::from_millis(answer.clock_milliseconds), time()),
        Err(error) => {
            Verdict::Skipped.of("clock", error.to_string(), "try again once the monitors tell their time")
        }
    }
}

/// The leader read its clock between our two readings, so a slow answer is never taken for skew.
fn judge_clock(before: Duration, leader: Duration, after: Duration) -> Check {
    let (ahead, behind) = (before.saturating_sub(leader), leader.saturating_sub(after));
    let verdict = match ahead + behind {
        skew if skew < SKEW_NOTICED => return Check::ok("clock", "it agrees with the leading monitor's"),
        skew if skew < SKEW_HARMFUL => Verdict::Warning,
        _ => Verdict::Failed,
    };
    let skew = duration::format(Duration::from_secs((ahead + behind).as_secs()));
    let finding =
        format!("it is {skew} {} the leading monitor's", if ahead > behind { "ahead of" } else { "behind" });
    verdict.of("clock", finding, "run chrony or systemd-timesyncd on every machine")
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_clock_is_blamed_only_for_what_the_round_trip_cannot_explain() {
        for (times, expected, words) in [
            ([1000, 1020, 1030], Verdict::Ok, "agrees"),
            ([1000, 990, 1001], Verdict::Warning, "10s ahead of"),
            ([1000, 1601, 1001], Verdict::Failed, "10m behind"),
        ] {
            let [before, leader, after] = times.map(Duration::from_secs);
            let check = judge_clock(before, leader, after);
            assert!(check.verdict == expected && check.finding.contains(words), "{}", check.finding);
        }
    }

    #[test]
    fn a_certificate_is_a_warning_before_it_is_a_failure() {
        let verdicts = [0, 90, 101].map(|day| certificate(100 * DAY_SECONDS, day * DAY_SECONDS).verdict);
        assert_eq!(verdicts, [Verdict::Ok, Verdict::Warning, Verdict::Failed]);
    }
}
