//! `cuttle user`.
//!
//! Invariant: a secret comes only from stdin. One that is generated is shown once.

mod credentials;
mod describe;

use std::io::{self, Read};
use std::sync::Arc;

use anyhow::{anyhow, ensure};
use clap::{Args, Subcommand};
use cuttle_accounts::{
    Accounts, Actor, IpNet, Permission, Permissions, User, UserRole, UserSettings, parse_range,
};
use cuttle_client::Client;
use cuttle_model::parse_size;
use serde_json::json;

use crate::{Context, context, example};

/// More than any password, with whatever an editor puts around it.
const INPUT_BYTES_MAX: u64 = 2048;
const ADMIN: Actor = Actor::Certificate;

/// Manage the users of the drive, S3 and Swift
#[derive(Subcommand)]
#[command(after_help = example!("cuttle user list"))]
pub enum Command {
    /// Create a user; one without a password can use only keys and app passwords
    #[command(after_help = example!("cat password | cuttle user create team --password-stdin --quota 100Gi"))]
    Create(Change),
    /// List the users
    #[command(visible_alias = "ls", after_help = example!("cuttle user list"))]
    List,
    /// Show one user
    #[command(after_help = example!("cuttle user show team"))]
    Show {
        /// The user's name
        name: String,
    },
    /// Change a user; a new password, or --disable, ends the user's sessions
    #[command(after_help = example!(
        "cuttle user update team --quota none --allow 10.0.0.0/8",
        "cuttle user update team --disable",
    ))]
    Update(Change),
    /// Delete a user, whose data is then erased
    #[command(visible_alias = "rm", after_help = example!("cuttle user delete team"))]
    Delete {
        /// The user's name
        name: String,
        /// Do not ask first
        #[arg(short, long)]
        yes: bool,
    },
    #[command(subcommand)]
    Key(credentials::Key),
    #[command(subcommand)]
    AppPassword(credentials::AppPassword),
    /// List what administrators have changed, newest first
    #[command(after_help = example!("cuttle user audit --limit 200"))]
    Audit {
        /// How many entries
        #[arg(long, value_name = "N", default_value_t = 50)]
        limit: u32,
    },
}

#[derive(Args)]
pub struct Change {
    /// The user's name
    name: String,
    /// Read the password, of at least 8 characters, from stdin
    #[arg(long)]
    password_stdin: bool,
    /// What the user may store, in the drive and in buckets together, or `none` for no limit
    #[arg(long, value_name = "SIZE", value_parser = parse_quota)]
    quota: Option<Quota>,
    /// admin, user or read-only
    #[arg(long)]
    role: Option<UserRole>,
    /// Short for --role admin
    #[arg(long, conflicts_with = "role")]
    admin: bool,
    /// Some of list, download, upload, delete, move, mkdir and share; or `all`, or `none`
    #[arg(long, value_name = "NAME,...", value_parser = parse_permissions)]
    permissions: Option<Permissions>,
    /// The only addresses from which the account may be used, or `any`
    #[arg(long, value_name = "CIDR,...", value_parser = parse_ranges)]
    allow: Vec<Ranges>,
    /// The name that people see
    #[arg(long, value_name = "TEXT")]
    display_name: Option<String>,
    /// Refuse all the user's passwords and keys; the data stays
    #[arg(long)]
    disable: bool,
    /// Undo --disable
    #[arg(long, conflicts_with = "disable")]
    enable: bool,
}

#[derive(Clone, Copy)]
struct Quota(Option<u64>);

#[derive(Clone)]
struct Ranges(Vec<IpNet>);

impl Command {
    pub async fn run(self, context: &Context, client: &Client) -> anyhow::Result<()> {
        let accounts = &Accounts::new(client.clone());
        match self {
            Self::Create(change) => {
                let user = accounts.create_user(ADMIN, &change.name, &change.settings().await?).await?;
                let caveat = if change.password_stdin { "" } else { ", with no password" };
                context.tell(&describe::json(&user), format!("Created user {}{caveat}", user.name))
            }
            Self::List => {
                let users = accounts.users().await?;
                let value: Vec<_> = users.iter().map(|user| describe::json(user)).collect();
                context.print(&value, || describe::list(&users))
            }
            Self::Show { name } => {
                let user = find(accounts, &name).await?;
                context.print(&describe::json(&user), || describe::show(&user))
            }
            Self::Update(change) => {
                ensure!(!change.is_empty(), "nothing to change; see `cuttle user update --help`");
                let id = find(accounts, &change.name).await?.id;
                let user = accounts.update_user(ADMIN, id, &change.settings().await?).await?;
                let caveat = user.owner.as_ref().map(|owner| format!(", but {owner} may change it back"));
                let sentence = format!("Updated user {}{}", user.name, caveat.unwrap_or_default());
                context.tell(&describe::json(&user), sentence)
            }
            Self::Delete { name, yes } => {
                let user = find(accounts, &name).await?;
                if !yes {
                    context::confirm(format!("Delete user {}, and erase the user's data?", user.name))
                        .await?;
                }
                accounts.delete_user(ADMIN, user.id).await?;
                context.tell(&json!({ "deleted": user.name }), format!("Deleted user {}", user.name))
            }
            Self::Key(command) => command.run(context, accounts).await,
            Self::AppPassword(command) => command.run(context, accounts).await,
            Self::Audit { limit } => {
                let mut entries = Vec::new();
                loop {
                    let before = entries.last().map(|last: &cuttle_accounts::AuditEntry| last.sequence);
                    let page =
                        accounts.audit(ADMIN, before, limit.saturating_sub(entries.len() as u32)).await?;
                    if page.is_empty() {
                        return describe::audit(context, &entries);
                    }
                    entries.extend(page);
                }
            }
        }
    }
}

impl Change {
    fn is_empty(&self) -> bool {
        let Self {
            name: _,
            password_stdin,
            quota,
            role,
            admin,
            permissions,
            allow,
            display_name,
            disable,
            enable,
        } = self;
        !(*password_stdin || *admin || *disable || *enable)
            && (quota.is_none() && role.is_none() && permissions.is_none())
            && (allow.is_empty() && display_name.is_none())
    }

    async fn settings(&self) -> anyhow::Result<UserSettings> {
        let mut settings = UserSettings::default();
        settings.display_name.clone_from(&self.display_name);
        settings.role = self.admin.then_some(UserRole::Admin).or(self.role);
        settings.permissions = self.permissions;
        settings.quota = self.quota.map(|quota| quota.0);
        settings.disabled = (self.disable || self.enable).then_some(self.disable);
        if !self.allow.is_empty() {
            let is_open = self.allow.iter().any(|ranges| ranges.0.is_empty());
            ensure!(!is_open || self.allow.len() == 1, "`any` covers every range; give either it or ranges");
            settings.allowed = Some(self.allow.iter().flat_map(|ranges| ranges.0.clone()).collect());
        }
        if self.password_stdin {
            settings.password = Some(read_stdin().await?);
        }
        Ok(settings)
    }
}

/// Drops a byte order mark and the last line's end, which no one means to be part of a password.
pub fn read_line(source: impl Read) -> io::Result<String> {
    let mut bytes = Vec::new();
    if source.take(INPUT_BYTES_MAX).read_to_end(&mut bytes)? as u64 == INPUT_BYTES_MAX {
        return Err(io::Error::other("it is too long for a password"));
    }
    let text = String::from_utf8(bytes).map_err(|_| io::Error::other("it is not UTF-8"))?;
    let line = text.strip_prefix('\u{feff}').unwrap_or(&text);
    Ok(line.strip_suffix("\r\n").or(line.strip_suffix('\n')).unwrap_or(line).to_owned())
}

async fn read_stdin() -> anyhow::Result<String> {
    let line = tokio::task::spawn_blocking(|| read_line(io::stdin())).await?;
    line.map_err(|error| anyhow!("cannot read stdin: {error}; pipe in one line of text"))
}

async fn find(accounts: &Accounts, name: &str) -> anyhow::Result<Arc<User>> {
    accounts
        .user_named(name)
        .await?
        .ok_or_else(|| anyhow!("there is no user {name:?}; see `cuttle user list`"))
}

fn parse_quota(text: &str) -> anyhow::Result<Quota> {
    Ok(Quota(if text == "none" { None } else { Some(parse_size(text)?) }))
}

fn parse_permissions(text: &str) -> anyhow::Result<Permissions> {
    Ok(match text {
        "all" => Permissions::ALL,
        "none" => std::iter::empty().collect(),
        _ => text.split(',').map(|name| name.trim().parse::<Permission>()).collect::<Result<_, _>>()?,
    })
}

fn parse_ranges(text: &str) -> anyhow::Result<Ranges> {
    let ranges = text.split(',').filter(|_| text != "any").map(|range| parse_range(range.trim()));
    Ok(Ranges(ranges.collect::<Result<_, _>>()?))
}
