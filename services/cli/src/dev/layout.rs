//! What `cuttle dev` keeps in its folder.
//!
//! Invariant: only the holder of the folder's lock changes it, and each file appears whole.

use std::fs::{self, DirBuilder, File, TryLockError};
use std::io::{self, Write};
use std::os::unix::fs::{DirBuilderExt, OpenOptionsExt};
use std::path::{Path, PathBuf};
use std::time::{Duration, Instant};

use anyhow::{anyhow, bail};
use cuttle_transport::Role;
use serde::{Deserialize, Serialize};

/// The children of a `cuttle dev` that was killed hold its lock for a moment longer.
const LOCK_WAIT_MAX: Duration = Duration::from_secs(1);

pub struct Layout {
    pub root: PathBuf,
}

/// `cluster.json`: what one run leaves for the next.
#[derive(Default, Deserialize, Serialize)]
pub struct Shape {
    pub monitors: Vec<std::net::SocketAddr>,
    pub osds: Vec<std::net::SocketAddr>,
    /// Absent from the files of older releases.
    pub metadata_servers: Option<Vec<std::net::SocketAddr>>,
    #[serde(default)]
    pub auth: Vec<std::net::SocketAddr>,
    pub osd_size: Option<u64>,
    #[serde(default)]
    pub gateways: super::gateways::Gateways,
    /// Whether it has ever served. Until then, a daemon that fails ends `cuttle dev`.
    pub served: bool,
}

impl Layout {
    /// The folder that is used unless `--dir` names another.
    pub fn usual() -> Option<Self> {
        let data = std::env::var_os("XDG_DATA_HOME").map(PathBuf::from).filter(|path| path.is_absolute());
        let data = data.or_else(|| Some(std::env::home_dir()?.join(".local/share")))?;
        Some(Self { root: data.join("cuttle/dev") })
    }

    /// The cluster that a configuration would belong to, if `cuttle dev` had written it.
    pub fn around(config: &Path) -> Option<Self> {
        let layout = Self { root: config.ancestors().nth(3)?.to_owned() };
        layout.shape_file().exists().then_some(layout)
    }

    pub fn env(&self) -> PathBuf {
        self.root.join("env")
    }

    /// The daemons' metrics, as Prometheus's `file_sd_configs` wants them listed.
    pub fn targets(&self) -> PathBuf {
        self.root.join("run/targets.json")
    }

    pub fn authority(&self) -> PathBuf {
        self.root.join("authority")
    }

    /// The folder of a role's certificate and configuration.
    pub fn identity(&self, role: Role) -> PathBuf {
        self.root.join("identity").join(role.name())
    }

    pub fn config(&self, role: Role) -> PathBuf {
        self.identity(role).join(crate::certificate::CONFIG_FILE)
    }

    pub fn log(&self, daemon: &str) -> PathBuf {
        self.root.join(format!("log/{daemon}.log"))
    }

    pub fn pid_file(&self, daemon: &str) -> PathBuf {
        self.root.join(format!("run/{daemon}.pid"))
    }

    fn shape_file(&self) -> PathBuf {
        self.root.join("cluster.json")
    }

    /// Creates the folder, takes its lock, and clears what a killed run has left.
    pub fn lock(&self) -> anyhow::Result<File> {
        let unusable = |error| self.unusable(error);
        DirBuilder::new().recursive(true).mode(0o700).create(&self.root).map_err(unusable)?;
        let lock =
            File::options().create(true).append(true).open(self.root.join("lock")).map_err(unusable)?;
        let began = Instant::now();
        while let Err(error) = lock.try_lock() {
            match error {
                TryLockError::Error(error) => return Err(unusable(error)),
                TryLockError::WouldBlock if began.elapsed() > LOCK_WAIT_MAX => {
                    bail!(
                        "`cuttle dev` is already running in {:?}; stop that one, or pass another --dir",
                        self.root
                    )
                }
                TryLockError::WouldBlock => std::thread::sleep(Duration::from_millis(20)),
            }
        }
        let is_ours = self.shape_file().exists();
        if self.env().exists() && !is_ours {
            bail!("{:?} exists, but not because of `cuttle dev`; pass another --dir", self.env());
        }
        let _ = fs::remove_file(self.env());
        for folder in ["run", "log"] {
            fs::create_dir_all(self.root.join(folder)).map_err(unusable)?;
        }
        Ok(lock)
    }

    pub fn load_shape(&self) -> anyhow::Result<Shape> {
        let path = self.shape_file();
        match fs::read(&path) {
            Ok(bytes) => serde_json::from_slice(&bytes)
                .map_err(|error| anyhow!("{path:?} is damaged: {error}; restore it, or pass another --dir")),
            Err(error) if error.kind() == io::ErrorKind::NotFound => Ok(Shape::default()),
            Err(error) => Err(self.unusable(error)),
        }
    }

    pub fn save_shape(&self, shape: &Shape) -> anyhow::Result<()> {
        write_private(&self.shape_file(), &serde_json::to_vec_pretty(shape)?)
            .map_err(|error| self.unusable(error))
    }

    pub fn unusable(&self, error: io::Error) -> anyhow::Error {
        anyhow!(
            "cannot keep a cluster in {:?}: {error}; pass --dir with a folder that you can write",
            self.root
        )
    }
}

/// Replaces a file in one step, with one that only its owner can read.
pub fn write_private(path: &Path, contents: &[u8]) -> io::Result<()> {
    let draft = path.with_extension("new");
    let mut file = File::options().write(true).create(true).truncate(true).mode(0o600).open(&draft)?;
    file.write_all(contents)?;
    file.sync_data()?;
    fs::rename(draft, path)
}
