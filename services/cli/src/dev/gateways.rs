//! The gateways of `cuttle dev`: their ports, their flags, and what `env` says of them.

use std::ffi::OsString;
use std::net::SocketAddr;

use cuttle_client::Client;
use cuttle_iscsi::{TargetError, Targets};
use cuttle_transport::Role;
use serde::{Deserialize, Serialize};
use tokio::net::TcpStream;

use super::child::Daemon;
use super::setup::Setup;

const FIRST_PORT: u16 = 7500;
const FIRST_ISCSI_PORT: u16 = 3260;

/// Where each one listens.
#[derive(Default, Deserialize, Serialize)]
pub struct Gateways {
    pub addresses: Vec<SocketAddr>,
    pub iscsi: Vec<SocketAddr>,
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
        })
    }

    pub fn env(&self) -> String {
        let line = |(index, portal)| match index {
            0 => format!("export CUTTLE_ISCSI_PORTAL={portal}\n"),
            _ => format!("export CUTTLE_ISCSI_PORTAL_{index}={portal}\n"),
        };
        self.iscsi.iter().enumerate().map(line).collect()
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
        let Gateways { addresses, iscsi } = &self.shape.gateways;
        let gateway = |(index, (address, iscsi))| {
            let flags = [format!("--id={index}"), format!("--listen={address}"), format!("--iscsi={iscsi}")];
            self.daemon(Role::Gateway, index, flags.map(OsString::from).into_iter())
        };
        addresses.iter().zip(iscsi).enumerate().map(gateway).collect()
    }
}
