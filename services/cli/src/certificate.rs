//! `cuttle certificate`: the identities of a cluster that Kubernetes does not manage.

use std::path::{Path, PathBuf};
use std::time::Duration;

use anyhow::{anyhow, ensure};
use clap::{Args, Subcommand};
use cuttle_block::Volumes;
use cuttle_client::Client;
use cuttle_model::ClusterId;
use cuttle_transport::{Authority, Config, Credentials, Identity, Role, VolumeGrant};
use serde_json::json;

use crate::context::block_on;
use crate::dev::Layout;
use crate::output::shell_word;
use crate::{Context, duration, example};

pub const CONFIG_FILE: &str = "config.yaml";

/// Make the certificates with which daemons and clients prove who they are
#[derive(Subcommand)]
#[command(after_help = example!("cuttle certificate issue ./vm-1 --volume disk"))]
pub enum Command {
    /// Create the certificate authority of a new cluster; whoever has it can become anyone there
    #[command(after_help = example!("cuttle certificate authority ./authority"))]
    Authority {
        /// The folder for ca.crt and ca.key
        dir: PathBuf,
    },
    Issue(Issue),
}

/// Write a certificate, its key and a configuration that uses them into a folder
#[derive(Args)]
#[command(after_help = example!(
    "cuttle certificate issue ./vm-1 --volume disk",
    "cuttle certificate issue ./osd --role osd --authority ./authority --monitors a:7400,b:7400,c:7400",
))]
pub struct Issue {
    /// The folder to write; a certificate in it is replaced
    dir: PathBuf,
    /// admin, mon, osd, mds, gateway, auth or node
    #[arg(long, value_parser = parse_role, required_unless_present = "volume", conflicts_with = "volume")]
    role: Option<Role>,
    /// Issue it to a client that may use only this volume; repeat for more
    #[arg(long, value_name = "NAME")]
    volume: Vec<String>,
    /// The folder of ca.crt and ca.key [default: that of the `cuttle dev` cluster in use]
    #[arg(long, value_name = "DIR")]
    authority: Option<PathBuf>,
    /// The monitors to name [default: those of the configuration in use]
    #[arg(long, value_name = "HOST:PORT,...", value_delimiter = ',')]
    monitors: Vec<String>,
    /// How long it is valid; nothing ends it sooner
    #[arg(long, value_name = "TIME", default_value = "1825d", value_parser = duration::parse)]
    lifetime: Duration,
}

impl Command {
    pub fn run(self, context: &Context) -> anyhow::Result<()> {
        match self {
            Self::Authority { dir } => {
                let cluster = create_authority(&dir)?.cluster();
                let sentence = format!("Created the authority of cluster {cluster} in {}", dir.display());
                context.tell(&json!({ "cluster": cluster }), sentence)
            }
            Self::Issue(issue) => issue.run(context),
        }
    }
}

impl Issue {
    fn run(self, context: &Context) -> anyhow::Result<()> {
        let of_dev = || Some(Layout::around(&context.config_path().ok()?)?.authority());
        let authority = self.authority.or_else(of_dev);
        let authority =
            authority.ok_or_else(|| anyhow!("no authority is known; pass --authority with its folder"))?;
        ensure!(
            authority.join("ca.key").exists(),
            "{authority:?} has no ca.key; pass the authority's folder"
        );
        let authority = Authority::load(authority)?;
        let in_use = || {
            let config = context.config()?;
            let (ours, theirs) = (authority.cluster(), config.cluster);
            ensure!(
                ours == theirs,
                "the authority is that of cluster {ours}, not {theirs}; check both flags"
            );
            Ok(config)
        };
        let monitors = if self.monitors.is_empty() { in_use()?.monitors } else { self.monitors };
        let name = self.dir.file_name().unwrap_or("unnamed".as_ref()).to_string_lossy();
        let identity = match self.role {
            Some(role) => Identity::new(role, name),
            None => Identity::client(name, block_on(grants(&in_use()?, self.volume))?),
        };
        let path = save(&self.dir, &authority, &authority.issue_for(&identity, self.lifetime)?, monitors)?;
        Config::load(&path)?; // Checks the addresses.
        let path = std::path::absolute(path)?.to_string_lossy().into_owned();
        let value = json!({ "config": path, "role": identity.role.name(), "name": identity.name });
        context.tell(
            &value,
            format!("Issued a certificate to {identity}; use it with CUTTLE_CONFIG={}", shell_word(&path)),
        )
    }
}

pub fn create_authority(dir: &Path) -> anyhow::Result<Authority> {
    ensure!(!dir.join("ca.crt").exists(), "{dir:?} already holds an authority; choose another folder");
    let authority = Authority::create(ClusterId(uuid::Uuid::new_v4()))?;
    authority.save(dir)?;
    Ok(authority)
}

/// Writes a folder that can be moved as a whole, and returns the path of its configuration.
pub fn save(
    dir: &Path,
    authority: &Authority,
    issued: &Credentials,
    monitors: Vec<String>,
) -> anyhow::Result<PathBuf> {
    issued.save(dir)?;
    let path = dir.join(CONFIG_FILE);
    Config::new(authority.cluster(), monitors, ".").save(&path)?;
    Ok(path)
}

async fn grants(config: &Config, names: Vec<String>) -> anyhow::Result<Vec<VolumeGrant>> {
    let (volumes, mut grants) = (Volumes::new(Client::connect(config).await?), Vec::new());
    for name in names {
        grants.push(VolumeGrant { namespace: volumes.show(&name).await?.namespace, name });
    }
    Ok(grants)
}

fn parse_role(text: &str) -> anyhow::Result<Role> {
    text.parse().ok().filter(|role| *role != Role::Client).ok_or_else(|| {
        anyhow!("use admin, mon, osd, mds, gateway, auth or node; for a client, pass --volume instead")
    })
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn every_role_but_a_clients_can_be_issued() {
        for &role in Role::ALL {
            assert_eq!(parse_role(role.name()).ok(), (role != Role::Client).then_some(role));
        }
    }
}
