//! How users and the audit log are shown.

use std::sync::Arc;

use cuttle_accounts::{AuditEntry, User};
use cuttle_model::format_size;
use serde_json::{Value, json};

use crate::{Context, output};

pub fn json(user: &User) -> Value {
    json!({
        "id": user.id,
        "name": user.name,
        "display_name": user.display_name,
        "role": user.role,
        "permissions": user.permissions.iter().collect::<Vec<_>>(),
        "allowed": allowed(user),
        "quota": user.quota,
        "disabled": user.disabled,
        "owner": user.owner,
        "created": user.created,
    })
}

pub fn list(users: &[Arc<User>]) -> String {
    let row = |user: &Arc<User>| {
        [
            user.name.clone(),
            user.id.to_string(),
            user.role.to_string(),
            quota(user),
            state(user),
            user.display_name.clone(),
        ]
    };
    output::table(["NAME", ">ID", "ROLE", ">QUOTA", "STATE", "DISPLAY NAME"], users.iter().map(row))
}

pub fn show(user: &User) -> String {
    let facts = [
        ("Name", user.name.clone()),
        ("Id", user.id.to_string()),
        ("Display name", user.display_name.clone()),
        ("Role", user.role.to_string()),
        ("Permissions", user.permissions.to_string()),
        ("Allowed from", if user.allowed.is_empty() { "anywhere".into() } else { allowed(user).join(", ") }),
        ("Quota", quota(user)),
        ("State", state(user)),
        ("Managed by", user.owner.clone().unwrap_or_default()),
        ("Created", time(user.created)),
    ];
    output::fields(facts.into_iter().filter(|(_, value)| !value.is_empty()))
}

pub fn audit(context: &Context, entries: &[AuditEntry]) -> anyhow::Result<()> {
    let object = |AuditEntry { sequence, time, actor, address, action, user, detail, .. }: &_| {
        json!({
            "sequence": sequence, "time": time, "actor": actor, "address": address,
            "action": action, "user": user, "detail": detail,
        })
    };
    let row = |it: &AuditEntry| {
        [&time(it.time), &it.actor, &it.address, &it.action, &it.user, &it.detail].map(String::clone)
    };
    context.print(&entries.iter().map(object).collect::<Vec<_>>(), || {
        output::table(["TIME (UTC)", "ACTOR", "FROM", "ACTION", "USER", "DETAIL"], entries.iter().map(row))
    })
}

/// In UTC.
pub fn time(seconds: u64) -> String {
    let time =
        i64::try_from(seconds).ok().and_then(|seconds| time::UtcDateTime::from_unix_timestamp(seconds).ok());
    time.map_or(seconds.to_string(), |it| {
        format!("{} {:02}:{:02}:{:02}", it.date(), it.hour(), it.minute(), it.second())
    })
}

fn allowed(user: &User) -> Vec<String> {
    user.allowed.iter().map(ToString::to_string).collect()
}

fn quota(user: &User) -> String {
    user.quota.map_or("none".into(), format_size)
}

fn state(user: &User) -> String {
    if user.disabled { "disabled" } else { "enabled" }.into()
}
