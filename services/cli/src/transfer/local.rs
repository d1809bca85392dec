//! A file named on the command line, where `-` is stdin or stdout.

use std::ffi::OsString;
use std::fmt;
use std::fs::{self, File};
use std::io;
use std::os::fd::AsFd;
use std::path::PathBuf;

use anyhow::anyhow;
use serde::Serialize;

use crate::{Context, output};

#[derive(Clone)]
pub enum Local {
    Standard,
    Path(PathBuf),
}

impl Local {
    pub fn open(&self) -> anyhow::Result<File> {
        let file = match self {
            Self::Standard => io::stdin().as_fd().try_clone_to_owned().map(File::from),
            Self::Path(path) => File::open(path),
        };
        file.map_err(|error| self.cannot_read(error))
    }

    pub fn create(&self) -> anyhow::Result<File> {
        let file = match self {
            Self::Standard => io::stdout().as_fd().try_clone_to_owned().map(File::from),
            Self::Path(path) => File::create(path),
        };
        file.map_err(|error| self.cannot_write(error))
    }

    /// Removes a file that was written only in part. Devices and links stay.
    pub fn abandon(&self) {
        if let Self::Path(path) = self
            && path.symlink_metadata().is_ok_and(|metadata| metadata.is_file())
        {
            let _ = fs::remove_file(path);
        }
    }

    /// Reports on what was written here, unless that would become part of it.
    pub fn tell(&self, context: &Context, value: &impl Serialize, sentence: String) -> anyhow::Result<()> {
        match self {
            Self::Path(path) if path.as_os_str() != "/dev/stdout" => context.tell(value, sentence),
            _ => Ok(()),
        }
    }

    pub fn cannot_read(&self, error: io::Error) -> anyhow::Error {
        anyhow!("cannot read {self}: {error}; name a file that you can read, or - for stdin")
    }

    pub fn cannot_write(&self, error: io::Error) -> anyhow::Error {
        match (self, error.kind()) {
            (Self::Standard, io::ErrorKind::BrokenPipe) => output::Closed.into(),
            _ => anyhow!("cannot write {self}: {error}; name a place that you can write, with enough room"),
        }
    }
}

impl From<OsString> for Local {
    fn from(name: OsString) -> Self {
        if name == "-" { Self::Standard } else { Self::Path(name.into()) }
    }
}

impl fmt::Display for Local {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            Self::Standard => f.write_str("the stream"),
            Self::Path(path) => path.display().fmt(f),
        }
    }
}
