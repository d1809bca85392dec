//! Finds out who the user is and where their gateway is: from variables, an earlier login, or `cuttle dev`.

use std::collections::HashMap;
use std::io::{self, IsTerminal, Write};
use std::os::unix::fs::DirBuilderExt;
use std::path::PathBuf;
use std::{env, fs};

use anyhow::{anyhow, bail, ensure};
use clap::Args;
use cuttle_accounts::Token;
use cuttle_cfsrpc::client::{Endpoint, Site};
use rustix::termios::{LocalModes, OptionalActions, tcgetattr, tcsetattr};
use serde::{Deserialize, Serialize};

use crate::dev::{Layout, write_private};
use crate::user::read_line;

const PASSWORD: &str = "CUTTLE_PASSWORD";

/// Where to sign in, and as whom.
#[derive(Args, Clone, Default, Deserialize, Serialize)]
#[command(next_help_heading = "Signing in")]
pub struct Account {
    /// The gateway's web address
    #[arg(long, global = true, env = "CUTTLE_WEB_URL")]
    pub url: Option<String>,
    /// Where it serves CFSRPC; commas separate several [default: the web address's host]
    #[arg(long, global = true, value_name = "HOST:PORT", env = "CUTTLE_DRIVE_ADDR")]
    pub address: Option<String>,
    /// The user's name; the password comes from CUTTLE_PASSWORD, or from `cuttle drive login`
    #[arg(long, global = true, value_name = "NAME", env = "CUTTLE_USER")]
    pub user: Option<String>,
    /// An authority to trust for the web address, beside the system's
    #[arg(long, global = true, value_name = "FILE", env = "CUTTLE_CA_FILE")]
    pub ca_file: Option<PathBuf>,
}

/// What `login` keeps.
#[derive(Deserialize, Serialize)]
struct Saved {
    #[serde(flatten)]
    account: Account,
    token: String,
}

/// A user who is signed in.
pub struct Session {
    pub endpoint: Endpoint,
    site: Site,
    /// Set if the token was made for this command alone.
    own_token: Option<Token>,
}

impl Account {
    pub async fn session(&self) -> anyhow::Result<Session> {
        let saved = match password_variable() {
            None => Saved::load()?.filter(|saved| self.agrees_with(&saved.account)),
            Some(_) => None,
        };
        if let Some(Saved { account, token }) = saved {
            let token = token
                .parse()
                .map_err(|_| anyhow!("the saved session is damaged; run `cuttle drive login`"))?;
            let account = self.clone().or(account);
            let site = account.site()?;
            return Ok(Session {
                endpoint: site.endpoint(account.address.as_deref(), token).await?,
                site,
                own_token: None,
            });
        }
        let (account, password) = self.completed();
        let (Some(user), Some(password)) = (&account.user, password) else {
            bail!(
                "nobody is signed in; run `cuttle drive login`, or set CUTTLE_WEB_URL, CUTTLE_USER and {PASSWORD}"
            );
        };
        account.sign_in(user, &password).await
    }

    async fn sign_in(&self, user: &str, password: &str) -> anyhow::Result<Session> {
        let site = self.site()?;
        let token = site.login(user, password).await?;
        Ok(Session {
            endpoint: site.endpoint(self.address.as_deref(), token).await?,
            site,
            own_token: Some(token),
        })
    }

    /// Signs in, and keeps the token for later commands.
    pub async fn login(&self, password_stdin: bool) -> anyhow::Result<Self> {
        let earlier = Saved::load().ok().flatten().map(|saved| saved.account);
        let earlier = earlier.filter(|earlier| self.url.is_none() || self.url == earlier.url);
        let (mut account, password) = self.clone().or(earlier.unwrap_or_default()).completed();
        account.ca_file = account.ca_file.map(std::path::absolute).transpose()?;
        let site = account.site()?;
        let user = account.user.as_deref().ok_or_else(|| anyhow!("there is no user's name; pass --user"))?;
        let password = match password {
            _ if password_stdin => read_line(io::stdin())?,
            Some(password) => password,
            None => ask_password()?,
        };
        let token = site.login(user, &password).await?.to_string();
        Saved { account: account.clone(), token }.save()?;
        Ok(account)
    }

    /// Ends the saved session. Returns whether there was one.
    pub async fn logout() -> anyhow::Result<bool> {
        let Some(Saved { account, token }) = Saved::load()? else { return Ok(false) };
        fs::remove_file(Saved::path()?)?;
        match account.site()?.logout(&token.parse()?).await {
            Err(error) if error.outcome().is_none() => {
                bail!("the session is forgotten here, but has not ended: {error}")
            }
            _ => Ok(true),
        }
    }

    /// With the password that is at hand. What no address is given for goes to the usual `cuttle dev`.
    pub fn completed(&self) -> (Self, Option<String>) {
        let env =
            Layout::usual().and_then(|layout| fs::read_to_string(layout.env()).ok()).unwrap_or_default();
        let exports: HashMap<_, _> =
            env.lines().filter_map(|line| line.strip_prefix("export ")?.split_once('=')).collect();
        let get = |name| exports.get(name).map(|value| (*value).to_owned());
        let dev = Self {
            url: get("CUTTLE_WEB_URL"),
            address: get("CUTTLE_DRIVE_ADDR"),
            user: get("CUTTLE_USER"),
            ca_file: None,
        };
        if self.url.is_some() && self.url != dev.url {
            return (self.clone(), password_variable());
        }
        let password = password_variable().or_else(|| get(PASSWORD).filter(|_| self.agrees_with(&dev)));
        (self.clone().or(dev), password)
    }

    pub fn site(&self) -> anyhow::Result<Site> {
        let url = self
            .url
            .as_ref()
            .ok_or_else(|| anyhow!("there is no gateway to ask; pass --url, or set CUTTLE_WEB_URL"))?;
        Ok(Site::new(url, self.ca_file.as_deref())?)
    }

    /// A token or password goes only to the address, and for the user, that it is from.
    fn agrees_with(&self, other: &Self) -> bool {
        (self.url.is_none() || self.url == other.url) && (self.user.is_none() || self.user == other.user)
    }

    fn or(self, other: Self) -> Self {
        Self {
            url: self.url.or(other.url),
            address: self.address.or(other.address),
            user: self.user.or(other.user),
            ca_file: self.ca_file.or(other.ca_file),
        }
    }
}

impl Session {
    /// A token that cannot be ended now expires later.
    pub async fn end(self) {
        if let Some(token) = self.own_token {
            self.site.logout(&token).await.ok();
        }
    }
}

impl Saved {
    fn path() -> anyhow::Result<PathBuf> {
        let named = env::var_os("XDG_CONFIG_HOME").map(PathBuf::from).filter(|folder| folder.is_absolute());
        let folder = named.or_else(|| Some(env::home_dir()?.join(".config")));
        Ok(folder
            .ok_or_else(|| anyhow!("there is no home folder; set XDG_CONFIG_HOME"))?
            .join("cuttle/drive.json"))
    }

    fn load() -> anyhow::Result<Option<Self>> {
        let Ok(path) = Self::path() else { return Ok(None) };
        match fs::read(&path).and_then(|text| Ok(serde_json::from_slice(&text)?)) {
            Err(error) if error.kind() == io::ErrorKind::NotFound => Ok(None),
            read => read
                .map(Some)
                .map_err(|error| anyhow!("cannot read {path:?}: {error}; run `cuttle drive login`")),
        }
    }

    fn save(&self) -> anyhow::Result<()> {
        let (path, text) = (Self::path()?, serde_json::to_vec_pretty(self)?);
        let made = fs::DirBuilder::new().recursive(true).mode(0o700).create(path.parent().unwrap_or(&path));
        made.and_then(|()| write_private(&path, &text))
            .map_err(|error| anyhow!("cannot write {path:?}: {error}; set XDG_CONFIG_HOME to another folder"))
    }
}

fn password_variable() -> Option<String> {
    env::var(PASSWORD).ok().filter(|password| !password.is_empty())
}

fn ask_password() -> anyhow::Result<String> {
    let stdin = io::stdin();
    ensure!(stdin.is_terminal(), "there is no password; pass --password-stdin, or set {PASSWORD}");
    write!(io::stderr(), "Password: ")?;
    let (loud, mut quiet) = (tcgetattr(&stdin)?, tcgetattr(&stdin)?);
    quiet.local_modes = (quiet.local_modes - LocalModes::ECHO) | LocalModes::ECHONL;
    tcsetattr(&stdin, OptionalActions::Now, &quiet)?;
    let line = stdin.lines().next().transpose();
    tcsetattr(io::stdin(), OptionalActions::Now, &loud)?;
    Ok(line?.unwrap_or_default())
}
