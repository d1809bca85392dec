//! `cuttle user key` and `cuttle user app-password`.

use clap::Subcommand;
use cuttle_accounts::{Accounts, Credential, S3Key};
use serde_json::json;

use super::{ADMIN, describe, find, read_stdin};
use crate::{Context, example, output};

/// Manage a user's S3 keys
#[derive(Subcommand)]
#[command(after_help = example!("cuttle user key create team"))]
pub enum Key {
    /// Make a key and show its secret, or take over one from elsewhere
    #[command(after_help = example!(
        "cuttle user key create team --label backups",
        "cat secret | cuttle user key create team --access-key KEPTFROMTHEOLDSTORE --secret-stdin",
    ))]
    Create {
        /// The user's name
        user: String,
        /// What it is for
        #[arg(long, value_name = "TEXT", default_value = "", hide_default_value = true)]
        label: String,
        /// The access key of an existing pair
        #[arg(long, value_name = "KEY", requires = "secret_stdin")]
        access_key: Option<String>,
        /// Read the secret of that pair from stdin
        #[arg(long, requires = "access_key")]
        secret_stdin: bool,
    },
    /// List a user's keys
    #[command(visible_alias = "ls", after_help = example!("cuttle user key list team"))]
    List {
        /// The user's name
        user: String,
    },
    /// Revoke a key
    #[command(visible_aliases = ["delete", "rm"], after_help = example!("cuttle user key revoke team KEPTFROMTHEOLDSTORE"))]
    Revoke {
        /// The user's name
        user: String,
        /// The key, as `list` shows it
        access_key: String,
    },
}

/// Manage a user's app passwords, which let one device in and cannot change the account
#[derive(Subcommand)]
#[command(after_help = example!("cuttle user app-password create team --label laptop"))]
pub enum AppPassword {
    /// Make an app password, and show it
    #[command(after_help = example!("cuttle user app-password create team --label laptop"))]
    Create {
        /// The user's name
        user: String,
        /// What it is for
        #[arg(long, value_name = "TEXT", default_value = "", hide_default_value = true)]
        label: String,
    },
    /// List a user's app passwords
    #[command(visible_alias = "ls", after_help = example!("cuttle user app-password list team"))]
    List {
        /// The user's name
        user: String,
    },
    /// Revoke an app password, and end the sessions that it began
    #[command(visible_aliases = ["delete", "rm"], after_help = example!("cuttle user app-password revoke team 5e0c91d2"))]
    Revoke {
        /// The user's name
        user: String,
        /// The id that `list` shows
        id: String,
    },
}

impl Key {
    pub async fn run(self, context: &Context, accounts: &Accounts) -> anyhow::Result<()> {
        let (Self::Create { user, .. } | Self::List { user } | Self::Revoke { user, .. }) = &self;
        let user = find(accounts, user).await?.id;
        match self {
            Self::Create { label, access_key: Some(access_key), .. } => {
                let key = S3Key { access_key, secret_key: read_stdin().await? };
                accounts.add_s3_key(ADMIN, user, &key, &label).await?;
                context
                    .tell(&json!({ "access_key": key.access_key }), format!("Added key {}", key.access_key))
            }
            Self::Create { label, .. } => {
                let S3Key { access_key, secret_key } = accounts.create_s3_key(ADMIN, user, &label).await?;
                context.print(&json!({ "access_key": access_key, "secret_key": secret_key }), || {
                    format!(
                        "export AWS_ACCESS_KEY_ID={access_key}\nexport AWS_SECRET_ACCESS_KEY={secret_key}"
                    )
                })
            }
            Self::List { .. } => list(context, "access_key", &accounts.s3_keys(ADMIN, user).await?),
            Self::Revoke { access_key, .. } => {
                accounts.revoke_s3_key(ADMIN, user, &access_key).await?;
                context.tell(&json!({ "revoked": access_key }), format!("Revoked key {access_key}"))
            }
        }
    }
}

impl AppPassword {
    pub async fn run(self, context: &Context, accounts: &Accounts) -> anyhow::Result<()> {
        let (Self::Create { user, .. } | Self::List { user } | Self::Revoke { user, .. }) = &self;
        let user = find(accounts, user).await?.id;
        match self {
            Self::Create { label, .. } => {
                let (id, password) = accounts.create_app_password(ADMIN, user, &label).await?;
                context.tell(&json!({ "id": id, "password": password }), &password)
            }
            Self::List { .. } => list(context, "id", &accounts.app_passwords(ADMIN, user).await?),
            Self::Revoke { id, .. } => {
                accounts.revoke_app_password(ADMIN, user, &id).await?;
                context.tell(&json!({ "revoked": id }), format!("Revoked app password {id}"))
            }
        }
    }
}

/// `id` is what the ids are called in JSON.
fn list(context: &Context, id: &str, all: &[Credential]) -> anyhow::Result<()> {
    let value: Vec<_> =
        all.iter().map(|it| json!({ id: it.id, "label": it.label, "created": it.created })).collect();
    let rows = all.iter().map(|it| [it.id.clone(), describe::time(it.created), it.label.clone()]);
    context.print(&value, || {
        output::table([&id.replace('_', " ").to_uppercase(), "CREATED (UTC)", "LABEL"], rows)
    })
}
