//! The gateways of `cuttle dev`: their ports, their flags, and what `env` says of them.

use std::ffi::OsString;
use std::net::SocketAddr;
use std::path::PathBuf;

use cuttle_client::Client;
use cuttle_edge::Tls;
use cuttle_iscsi::{TargetError, Targets};
use cuttle_transport::Role;
use serde::{Deserialize, Serialize};
use tokio::net::TcpStream;

use super::child::Daemon;
use super::layout::write_private;
use super::setup::Setup;

const FIRST_PORT: u16 = 7500;
const FIRST_ISCSI_PORT: u16 = 3260;
const FIRST_WEB_PORT: u16 = 7520;
const FIRST_S3_PORT: u16 = 7540;

/// Where each one listens.
#[derive(Default, Deserialize, Serialize)]
#[serde(default)]
pub struct Gateways {
    pub addresses: Vec<SocketAddr>,
    pub iscsi: Vec<SocketAddr>,
    pub web: Vec<SocketAddr>,
    pub drive: Vec<SocketAddr>,
    pub s3: Vec<SocketAddr>,
}

impl Gateways {
    /// As many as are wanted, or else as before, or else one. `reserve` takes the number of ports, those
    /// of the last run, and the first of the usual ones.
    pub fn reserve(
        &self,
        wanted: Option<u16>,
        mut reserve: impl FnMut(usize, &[SocketAddr], u16) -> anyhow::Result<Vec<SocketAddr>>,
    ) -> anyhow::Result<Self> {
        let count = wanted.map_or(self.addresses.len().max(1), usize::from);
        Ok(Self {
            addresses: reserve(count, &self.addresses, FIRST_PORT)?,
            iscsi: reserve(count, &self.iscsi, FIRST_ISCSI_PORT)?,
            web: reserve(count, &self.web, FIRST_WEB_PORT)?,
            drive: reserve(count, &self.drive, cuttle_cfsrpc::wire::PORT)?,
            s3: reserve(count, &self.s3, FIRST_S3_PORT)?,
        })
    }

    pub fn env(&self) -> String {
        let variables = [
            ("CUTTLE_ISCSI_PORTAL", &self.iscsi, "", ""),
            ("CUTTLE_WEB_URL", &self.web, "http://", ""),
            ("CUTTLE_DRIVE_ADDR", &self.drive, "", ""),
            ("AWS_ENDPOINT_URL", &self.s3, "http://", ""),
            ("ST_AUTH", &self.s3, "http://", "/auth/v1.0"),
        ];
        let mut lines = String::new();
        for (name, addresses, scheme, path) in variables {
            for (index, address) in addresses.iter().enumerate() {
                let suffix = if index == 0 { String::new() } else { format!("_{index}") };
                lines += &format!("export {name}{suffix}={scheme}{address}{path}\n");
            }
        }
        lines
    }

    /// Whether each one that has not died listens and is in discovery. Those that an earlier run had
    /// beyond these are taken out of it.
    pub async fn are_serving(
        &self,
        client: &Client,
        is_dead: impl Fn(&str) -> bool,
    ) -> Result<bool, TargetError> {
        let targets = Targets::new(client.clone());
        let known = targets.gateways().await?;
        for gateway in known.iter().filter(|gateway| usize::from(gateway.id.0) >= self.iscsi.len()) {
            targets.remove_gateway(gateway.id).await?;
        }
        for (index, portal) in self.iscsi.iter().enumerate() {
            let is_known = known.iter().any(|gateway| gateway.portal == portal.to_string());
            let serves = is_known && TcpStream::connect(portal).await.is_ok();
            if !serves && !is_dead(&format!("gateway.{index}")) {
                return Ok(false);
            }
        }
        Ok(true)
    }
}

impl Setup {
    pub fn gateways(&self) -> anyhow::Result<Vec<Daemon>> {
        let Gateways { addresses, iscsi, web, drive, s3 } = &self.shape.gateways;
        let tls = self.public_certificate()?;
        let gateway = |index: usize| {
            let ports = [("listen", addresses), ("iscsi", iscsi), ("web", web), ("drive", drive), ("s3", s3)];
            let ports = ports.map(|(flag, addresses)| format!("--{flag}={}", addresses[index]));
            let others = [&format!("--id={index}"), "--plain-http", "--s3-domain=localhost", "--tls"];
            let flags = ports.iter().map(String::as_str).chain(others).map(OsString::from);
            self.daemon(Role::Gateway, index, flags.chain([tls.clone().into()]))
        };
        (0..addresses.len()).map(gateway).collect()
    }

    /// The folder of the certificate that users see. It stays the same, so that they can trust it once.
    fn public_certificate(&self) -> anyhow::Result<PathBuf> {
        let folder = self.layout.root.join("tls");
        if Tls::load(&folder).is_err() {
            let (certificate, key) = Tls::self_signed(&["localhost", "127.0.0.1"])?;
            std::fs::create_dir_all(&folder)
                .and_then(|()| write_private(&folder.join("tls.key"), key.as_bytes()))
                .and_then(|()| write_private(&folder.join("tls.crt"), certificate.as_bytes()))
                .map_err(|error| self.layout.unusable(error))?;
        }
        Ok(folder)
    }
}
