//! The three files with which a process proves who it is.

use std::fs::{self, File};
use std::io::{self, Read, Write};
use std::os::unix::fs::OpenOptionsExt;
use std::path::{Path, PathBuf};

use cuttle_model::ClusterId;
use rustls::pki_types::CertificateDer;
use rustls::pki_types::pem::PemObject;

use crate::Identity;

/// Keeps a mistaken path, such as a device, from filling memory.
const FILE_BYTES_MAX: u64 = 1 << 20;

/// A certificate, its key and the authorities that its holder trusts, all as PEM.
#[derive(Clone, Eq, PartialEq)]
pub struct Credentials {
    /// `ca.crt`. It may hold several certificates, while one authority replaces another.
    pub ca: String,
    /// `tls.crt`
    pub certificate: String,
    /// `tls.key`
    pub key: String,
}

#[derive(Debug, thiserror::Error)]
#[non_exhaustive]
pub enum CertificateError {
    #[error("cannot read {path:?}: {cause}; check the `certificates` folder of the configuration")]
    Read { path: PathBuf, cause: io::Error },
    #[error("cannot write {path:?}: {cause}")]
    Write { path: PathBuf, cause: io::Error },
    #[error("{file} is not valid: {cause}; issue the certificate again")]
    Malformed { file: &'static str, cause: String },
    #[error("tls.crt names no cluster and role; use a certificate that the cluster's authority issued")]
    NoIdentity,
    #[error("the certificate is for cluster {found}, not {expected}; use that of the configured cluster")]
    OtherCluster { expected: ClusterId, found: ClusterId },
    #[error("cannot make a certificate: {cause}")]
    Issue { cause: String },
}

impl Credentials {
    pub fn load(folder: impl AsRef<Path>) -> Result<Self, CertificateError> {
        let read = |name| read_pem(folder.as_ref(), name);
        Ok(Self { ca: read("ca.crt")?, certificate: read("tls.crt")?, key: read("tls.key")? })
    }

    /// Creates the folder if need be. Only the owner can read the key.
    pub fn save(&self, folder: impl AsRef<Path>) -> Result<(), CertificateError> {
        write_pem(folder.as_ref(), "ca.crt", &self.ca)?;
        write_pem(folder.as_ref(), "tls.key", &self.key)?;
        write_pem(folder.as_ref(), "tls.crt", &self.certificate)
    }

    /// Who the certificate says that its holder is. Nothing is verified.
    pub fn identity(&self) -> Result<Identity, CertificateError> {
        self.subject().map(|(_, identity)| identity)
    }

    pub(crate) fn subject(&self) -> Result<(ClusterId, Identity), CertificateError> {
        Identity::parse(&self.chain()?[0]).ok_or(CertificateError::NoIdentity)
    }

    /// Never empty.
    pub(crate) fn chain(&self) -> Result<Vec<CertificateDer<'static>>, CertificateError> {
        certificates("tls.crt", &self.certificate)
    }
}

/// Leaves the key out.
impl std::fmt::Debug for Credentials {
    fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        f.debug_struct("Credentials").field("identity", &self.identity().ok()).finish_non_exhaustive()
    }
}

pub(crate) fn malformed<E: ToString>(file: &'static str) -> impl Fn(E) -> CertificateError {
    move |cause| CertificateError::Malformed { file, cause: cause.to_string() }
}

/// Returns at least one.
pub(crate) fn certificates(
    file: &'static str,
    pem: &str,
) -> Result<Vec<CertificateDer<'static>>, CertificateError> {
    let all: Vec<_> =
        CertificateDer::pem_slice_iter(pem.as_bytes()).collect::<Result<_, _>>().map_err(malformed(file))?;
    if all.is_empty() { Err(malformed(file)("it holds no certificate")) } else { Ok(all) }
}

pub(crate) fn read_pem(folder: &Path, name: &str) -> Result<String, CertificateError> {
    let path = folder.join(name);
    read_small(&path).map_err(|cause| CertificateError::Read { path, cause })
}

pub(crate) fn write_pem(folder: &Path, name: &str, pem: &str) -> Result<(), CertificateError> {
    let path = folder.join(name);
    let mode = if name.ends_with(".key") { 0o600 } else { 0o644 };
    fs::create_dir_all(folder)
        .and_then(|()| replace(&path, pem, mode))
        .map_err(|cause| CertificateError::Write { path, cause })
}

pub(crate) fn read_small(path: &Path) -> io::Result<String> {
    let mut text = String::new();
    if File::open(path)?.take(FILE_BYTES_MAX + 1).read_to_string(&mut text)? as u64 > FILE_BYTES_MAX {
        return Err(io::ErrorKind::FileTooLarge.into());
    }
    Ok(text)
}

/// Leaves either the old contents or the new, even after a power loss.
pub(crate) fn replace(path: &Path, text: &str, mode: u32) -> io::Result<()> {
    let path = std::path::absolute(path)?;
    let temporary = path.with_added_extension("new");
    // A leftover would keep its own mode.
    fs::remove_file(&temporary).ok();
    let mut file = File::options().write(true).create_new(true).mode(mode).open(&temporary)?;
    file.write_all(text.as_bytes())?;
    file.sync_all()?;
    fs::rename(&temporary, &path)?;
    File::open(path.parent().unwrap_or(&path))?.sync_all()
}
