//! Turns the flags of `cuttle dev`, and what earlier runs left, into daemons that are ready to start.

use std::collections::BTreeMap;
use std::ffi::OsString;
use std::fs::{self, File};
use std::net::SocketAddr;

use anyhow::{anyhow, ensure};
use cuttle_client::proto::Erasure;
use cuttle_transport::{Authority, Config, Identity, Role};
use serde_json::json;

use super::Dev;
use super::admin::Admin;
use super::child::Daemon;
use super::layout::{Layout, Shape, write_private};
use super::ports::Port;
use crate::certificate;
use crate::output::{count, shell_word};

const USUAL_OSDS: u16 = 3;
const USUAL_OSD_SIZE: u64 = 10 << 30;
const FIRST_MONITOR_PORT: u16 = 7400;
const FIRST_OSD_PORT: u16 = 7410;
/// After those of the OSDs, which take the usual port of an auth daemon when there are many.
const AUTH_PORT: u16 = 7478;
const FIRST_MDS_PORT: u16 = 7480;

pub struct Setup {
    pub layout: Layout,
    pub shape: Shape,
    pub admin: Admin,
    pub restart: bool,
    pub erasure: Option<Erasure>,
    lock: File,
    /// Where each daemon answers probes and scrapes, by its name.
    health: BTreeMap<String, Port>,
    _ports: Vec<Port>,
}

impl Setup {
    pub fn prepare(layout: Layout, flags: &Dev) -> anyhow::Result<Self> {
        ensure!(layout.root.to_str().is_some(), "{:?} is not UTF-8; pass another --dir", layout.root);
        let lock = layout.lock()?;
        let old = layout.load_shape()?;
        let monitors = if old.monitors.is_empty() { flags.mons.unwrap_or(1) } else { old.monitors.len() };
        ensure!(
            flags.mons.is_none_or(|wanted| wanted <= monitors),
            "the cluster in {:?} has {}; leave out --mons, or pass another --dir",
            layout.root,
            count(monitors, "monitor")
        );
        let shards = flags.erasure.map_or(0, |code| (code.data + code.parity) as u16);
        let usual_osds = if old.osds.is_empty() { USUAL_OSDS.max(shards) } else { 0 };
        let osds = old.osds.len().max(flags.osds.unwrap_or(usual_osds).into());
        ensure!(
            osds >= shards.into(),
            "that code needs {shards} OSDs, and the cluster would have {osds}; pass --osds {shards}"
        );
        let mds = flags.mds.map(usize::from).or(old.metadata_servers.as_ref().map(Vec::len)).unwrap_or(1);

        let mut ports = Vec::new();
        let mut reserve = |wanted: usize, old: &[SocketAddr], first: u16| -> anyhow::Result<Vec<_>> {
            let start = ports.len();
            for index in 0..wanted {
                let new = if flags.free_ports { 0 } else { first + index as u16 };
                let port = old.get(index).map_or(new, SocketAddr::port);
                ports.push(Port::reserve(port).or_else(|_| Port::reserve(new)).map_err(|error| {
                    anyhow!("cannot listen on port {new}: {error}; stop what uses it, or pass --free-ports")
                })?);
            }
            Ok(ports[start..].iter().map(|port| port.address).collect())
        };
        let shape = Shape {
            monitors: reserve(monitors, &old.monitors, FIRST_MONITOR_PORT)?,
            osds: reserve(osds, &old.osds, FIRST_OSD_PORT)?,
            metadata_servers: Some(reserve(mds, &old.metadata_servers.unwrap_or_default(), FIRST_MDS_PORT)?),
            auth: reserve(1, &old.auth, AUTH_PORT)?,
            osd_size: flags.osd_size.or(old.osd_size.filter(|_| old.served)),
            gateways: old.gateways.reserve(flags.gateways, &mut reserve)?,
            served: old.served,
        };
        layout.save_shape(&shape)?;
        issue_certificates(&layout, &shape)?;
        let admin = Admin::load_or_create(&layout).map_err(|error| layout.unusable(error))?;
        let health = reserve_health_ports(&layout, &shape).map_err(|error| layout.unusable(error))?;
        Ok(Self {
            layout,
            shape,
            admin,
            restart: !flags.no_restart,
            erasure: flags.erasure,
            lock,
            health,
            _ports: ports,
        })
    }

    pub fn monitors(&self) -> anyhow::Result<Vec<Daemon>> {
        let monitor = |(index, address)| {
            let data = self.layout.root.join(format!("mon.{index}"));
            let flags = [format!("--listen={address}"), format!("--advertise={address}")];
            self.daemon(
                Role::Mon,
                index,
                ["--data".into(), data.into()].into_iter().chain(flags.map(OsString::from)),
            )
        };
        self.shape.monitors.iter().enumerate().map(monitor).collect()
    }

    pub fn osds(&self) -> anyhow::Result<Vec<Daemon>> {
        let osd = |(index, address): (usize, &SocketAddr)| {
            let folder = self.layout.root.join(format!("osd.{index}"));
            fs::create_dir_all(&folder).map_err(|error| self.layout.unusable(error))?;
            let flags = [
                format!("--size={}", self.shape.osd_size.unwrap_or(USUAL_OSD_SIZE)),
                format!("--id={index}"),
                format!("--listen={address}"),
                format!("--advertise={}", address.ip()),
                format!("--location=host=host-{index}"),
            ];
            let store = ["--store".into(), folder.join("block").into()];
            self.daemon(Role::Osd, index, store.into_iter().chain(flags.map(OsString::from)))
        };
        self.shape.osds.iter().enumerate().map(osd).collect()
    }

    pub fn metadata_servers(&self) -> anyhow::Result<Vec<Daemon>> {
        let server = |(index, address)| {
            let flags = [format!("--name=mds.{index}"), format!("--listen={address}")];
            self.daemon(Role::Mds, index, flags.into_iter().map(OsString::from))
        };
        self.shape.metadata_servers.iter().flatten().enumerate().map(server).collect()
    }

    pub fn auth_daemons(&self) -> anyhow::Result<Vec<Daemon>> {
        let daemon = |(index, address)| {
            let flags = [format!("--listen={address}"), "--admin-password-file".into()].map(OsString::from);
            self.daemon(Role::Auth, index, flags.into_iter().chain([self.admin.password_file.clone().into()]))
        };
        self.shape.auth.iter().enumerate().map(daemon).collect()
    }

    /// Writes `env`.
    pub fn publish(&mut self) -> anyhow::Result<()> {
        if !std::mem::replace(&mut self.shape.served, true) {
            self.layout.save_shape(&self.shape)?;
        }
        let config = self.layout.config(Role::Admin);
        let lines = format!("export {}={}\n", Config::VARIABLE, shell_word(&config.to_string_lossy()));
        let lines = lines + &self.shape.gateways.env() + &self.admin.env();
        write_private(&self.layout.env(), lines.as_bytes()).map_err(|error| self.layout.unusable(error))
    }

    pub fn daemon(
        &self,
        role: Role,
        index: usize,
        flags: impl Iterator<Item = OsString>,
    ) -> anyhow::Result<Daemon> {
        let name = format!("{role}.{index}");
        let command =
            ["daemon".into(), role.name().into(), "--config".into(), self.layout.config(role).into()];
        let health = format!("--health={}", self.health[&name].address).into();
        Ok(Daemon {
            program: std::env::current_exe()?,
            arguments: command.into_iter().chain(flags).chain([health]).collect(),
            log: self.layout.log(&name),
            pid_file: self.layout.pid_file(&name),
            lock: self.lock.try_clone()?,
            restart: self.restart,
            name,
        })
    }
}

/// Takes any free ports, and lists them for Prometheus with the labels that pods would have.
fn reserve_health_ports(layout: &Layout, shape: &Shape) -> std::io::Result<BTreeMap<String, Port>> {
    let (mut ports, mut targets) = (BTreeMap::new(), Vec::new());
    for (role, count) in [
        (Role::Mon, shape.monitors.len()),
        (Role::Osd, shape.osds.len()),
        (Role::Mds, shape.metadata_servers.as_ref().map_or(0, Vec::len)),
        (Role::Auth, shape.auth.len()),
        (Role::Gateway, shape.gateways.addresses.len()),
    ] {
        for name in (0..count).map(|index| format!("{role}.{index}")) {
            let port = Port::reserve(0)?;
            let labels = json!({"job": "cuttle", "component": role.name(), "pod": name});
            targets.push(json!({"targets": [port.address], "labels": labels}));
            ports.insert(name, port);
        }
    }
    write_private(&layout.targets(), &serde_json::to_vec_pretty(&targets)?)?;
    Ok(ports)
}

/// New ones for each run, so that none expires.
fn issue_certificates(layout: &Layout, shape: &Shape) -> anyhow::Result<()> {
    let folder = layout.authority();
    let is_new = !shape.served && !folder.join("ca.crt").exists();
    let authority = if is_new { certificate::create_authority(&folder)? } else { Authority::load(&folder)? };
    for role in [Role::Mon, Role::Osd, Role::Mds, Role::Auth, Role::Gateway, Role::Admin] {
        let issued = authority.issue(&Identity::new(role, role.name()))?;
        let monitors = shape.monitors.iter().map(ToString::to_string).collect();
        certificate::save(&layout.identity(role), &authority, &issued, monitors)?;
    }
    Ok(())
}
