//! The first user of `cuttle dev`, whose password and S3 key stay the same from one run to the next.

use std::path::PathBuf;
use std::{fs, io};

use cuttle_accounts::{AccountError, Accounts, Actor, S3Key, generate_password};
use cuttle_client::Client;

use super::layout::{Layout, write_private};
use crate::output::{self, shell_word};
use crate::user::read_line;

pub const NAME: &str = "admin";
/// Gateways take any region. With one that AWS does not have, its SDKs always sign with version 4.
const REGION: &str = "cuttle";

pub struct Admin {
    pub password: String,
    pub password_file: PathBuf,
    key: S3Key,
}

impl Admin {
    pub fn load_or_create(layout: &Layout) -> io::Result<Self> {
        let folder = layout.root.join(NAME);
        fs::create_dir_all(&folder)?;
        let keep = |name: &str, new: String| match fs::File::open(folder.join(name)) {
            Err(error) if error.kind() == io::ErrorKind::NotFound => {
                write_private(&folder.join(name), format!("{new}\n").as_bytes()).map(|()| new)
            }
            file => read_line(file?),
        };
        let S3Key { access_key, secret_key } = S3Key::generate();
        Ok(Self {
            password: keep("password", generate_password())?,
            password_file: folder.join("password"),
            key: S3Key {
                access_key: keep("access-key", access_key)?,
                secret_key: keep("secret-key", secret_key)?,
            },
        })
    }

    /// Returns once the auth service answers, and the user has the key. What has since been done to the
    /// account is only worth a warning.
    pub async fn settle(&self, client: &Client) {
        let accounts = Accounts::new(client.clone());
        let settling = async {
            let user = accounts.user_named(NAME).await?;
            let user =
                user.ok_or_else(|| AccountError::NotFound { message: "it has been deleted".into() })?;
            accounts.add_s3_key(Actor::Certificate, user.id, &self.key, "cuttle dev").await
        };
        if let Err(error) = settling.await {
            output::note(format_args!("warning: the credentials of the user {NAME} may not work: {error}"));
        }
    }

    pub fn env(&self) -> String {
        let variables = [
            ("CUTTLE_USER", NAME),
            ("CUTTLE_PASSWORD", &self.password),
            ("AWS_REGION", REGION),
            ("AWS_DEFAULT_REGION", REGION),
            ("AWS_ACCESS_KEY_ID", &self.key.access_key),
            ("AWS_SECRET_ACCESS_KEY", &self.key.secret_key),
            ("ST_USER", NAME),
            ("ST_KEY", &self.key.secret_key),
        ];
        variables.map(|(name, value)| format!("export {name}={}\n", shell_word(value))).concat()
    }
}
