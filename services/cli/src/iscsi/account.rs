//! `cuttle iscsi account`.
//!
//! Invariant: a secret comes only from stdin, and is never shown.

use std::io::Read;

use anyhow::{anyhow, bail, ensure};
use clap::{Args, Subcommand};
use cuttle_iscsi::{Rights, SECRET_BYTES, Scope, TargetError, Targets};
use serde_json::json;

use super::describe::mode;
use crate::{Context, example, output};

/// More than any secret, with whatever an editor puts around it.
const INPUT_BYTES_MAX: u64 = 1024;

/// Manage CHAP accounts
#[derive(Subcommand)]
#[command(after_help = example!("cuttle iscsi account list"))]
pub enum Command {
    /// Create an account
    #[command(after_help = example!("cat secret | cuttle iscsi account create host-1 --secret-stdin"))]
    Create(Credentials),
    /// Change an account's secret; its sessions go on
    #[command(after_help = example!("cat secret | cuttle iscsi account update host-1 --secret-stdin"))]
    Update(Credentials),
    /// List the accounts, and where each is bound
    #[command(visible_alias = "ls", after_help = example!("cuttle iscsi account list"))]
    List,
    /// Delete an account; refused while it is bound
    #[command(visible_alias = "rm", after_help = example!("cuttle iscsi account delete host-1"))]
    Delete {
        /// The account's name
        user: String,
    },
    /// Admit an account to a target, which from then on needs CHAP of everyone
    #[command(after_help = example!(
        "cuttle iscsi account bind iqn.2026-01.com.example:disks host-1",
        "cuttle iscsi account bind discovery host-1",
    ))]
    Bind {
        #[command(flatten)]
        binding: Binding,
        /// Instead, have the target prove itself to initiators with this account
        #[arg(long, conflicts_with = "read_only")]
        mutual: bool,
        /// Let it read, but not write
        #[arg(long)]
        read_only: bool,
    },
    /// Undo a binding, and end the sessions that needed it
    #[command(after_help = example!("cuttle iscsi account unbind iqn.2026-01.com.example:disks host-1"))]
    Unbind(Binding),
}

#[derive(Args)]
pub struct Credentials {
    /// The account's name
    user: String,
    /// Read the secret, of 12 to 255 bytes, from stdin; Windows takes at most 16
    #[arg(long, required = true)]
    secret_stdin: bool,
}

#[derive(Args)]
pub struct Binding {
    /// The target's name, or `discovery`
    #[arg(value_name = "IQN")]
    scope: Scope,
    /// The account's name
    user: String,
}

impl Command {
    pub async fn run(self, context: &Context, targets: &Targets) -> anyhow::Result<()> {
        match self {
            Self::Create(Credentials { user, .. }) => {
                targets.create_account(&user, &read_secret().await?).await?;
                context.tell(&json!({ "created": user }), format!("Created account {user}"))
            }
            Self::Update(Credentials { user, .. }) => {
                targets.update_account(&user, &read_secret().await?).await?;
                context.tell(&json!({ "updated": user }), format!("Changed the secret of account {user}"))
            }
            Self::List => {
                let named = |(user, scopes): (String, Vec<Scope>)| {
                    (user, scopes.iter().map(Scope::to_string).collect())
                };
                let all: Vec<(String, Vec<String>)> =
                    targets.accounts().await?.into_iter().map(named).collect();
                let value: Vec<_> =
                    all.iter().map(|(user, scopes)| json!({ "user": user, "bound_to": scopes })).collect();
                let rows = all.iter().map(|(user, scopes)| [user.clone(), scopes.join(", ")]);
                context.print(&value, || output::table(["USER", "BOUND TO"], rows))
            }
            Self::Delete { user } => {
                if !targets.delete_account(&user).await? {
                    return Err(TargetError::NoAccount { user }.into());
                }
                context.tell(&json!({ "deleted": user }), format!("Deleted account {user}"))
            }
            Self::Bind { binding: Binding { scope, user }, mutual, read_only } => {
                let sentence = if mutual {
                    targets.bind_mutual(&scope, &user).await?;
                    format!("{scope} now proves itself as {user}")
                } else {
                    targets.bind(&scope, &user, Rights { read_only }).await?;
                    format!("Bound account {user} to {scope}, {}", mode(read_only))
                };
                context.tell(&json!({ "bound": user, "mutual": mutual, "read_only": read_only }), sentence)
            }
            Self::Unbind(Binding { scope, user }) => {
                if !targets.unbind(&scope, &user).await? {
                    bail!("account {user:?} is not bound to {scope}; see `cuttle iscsi account list`");
                }
                context.tell(&json!({ "unbound": user }), format!("Unbound account {user} from {scope}"))
            }
        }
    }
}

/// Drops a byte order mark and the last line's end, which no one means to be part of a secret.
async fn read_secret() -> anyhow::Result<Vec<u8>> {
    let read = || {
        let mut input = Vec::new();
        std::io::stdin().take(INPUT_BYTES_MAX).read_to_end(&mut input).map(|_| input)
    };
    let input = tokio::task::spawn_blocking(read).await?;
    let input = input.map_err(|error| anyhow!("cannot read stdin: {error}; pipe the secret in"))?;
    ensure!(
        (input.len() as u64) < INPUT_BYTES_MAX,
        "stdin is too long for a secret; use at most {} bytes",
        SECRET_BYTES.end()
    );
    let secret = input.strip_prefix("\u{feff}".as_bytes()).unwrap_or(&input);
    Ok(secret.strip_suffix(b"\r\n").or(secret.strip_suffix(b"\n")).unwrap_or(secret).to_vec())
}
