//! The flags of `cuttle daemon auth`.

use std::net::{IpAddr, SocketAddr};
use std::path::PathBuf;

use anyhow::anyhow;
use clap::Args;
use cuttle_auth::Options;

use crate::{Context, daemon, example, user};

/// Run an auth daemon, which checks passwords, tokens and keys for the gateways; it needs no disk
#[derive(Args)]
#[command(after_help = example!("cuttle daemon auth --advertise 10.0.0.1 --admin-password-file password"))]
pub struct Auth {
    /// Where it listens
    #[arg(long, value_name = "ADDR", default_value = "0.0.0.0:7440")]
    listen: SocketAddr,
    /// The address at which others reach it
    #[arg(long, value_name = "IP")]
    advertise: Option<IpAddr>,
    /// Serve /healthz, /readyz and /metrics here, over plain HTTP
    #[arg(long, value_name = "ADDR")]
    health: Option<SocketAddr>,
    /// Create the user `admin` with the password in this file, unless the cluster has ever had one
    #[arg(long, value_name = "FILE")]
    admin_password_file: Option<PathBuf>,
}

impl Auth {
    pub fn run(self, context: &Context) -> anyhow::Result<()> {
        let mut options = Options::new(daemon::storage_daemon_config(context)?, self.listen);
        (options.advertise, options.health) = (self.advertise, self.health);
        if let Some(path) = self.admin_password_file {
            let password = std::fs::File::open(&path).and_then(user::read_line);
            options.admin_password =
                Some(password.map_err(|error| {
                    anyhow!("cannot read {path:?}: {error}; check --admin-password-file")
                })?);
        }
        Ok(cuttle_auth::run(options)?)
    }
}
