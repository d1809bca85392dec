//! A thin FUSE session: it can take over a live descriptor, and it answers out of order.
//!
//! Invariant: a request is answered only by its own result. One that cannot be finished stays
//! unanswered, for a successor to have resent, and an interrupt cancels nothing, since the work could
//! still take effect after the reply.

pub mod abi;

use std::io::{self, IoSlice};
use std::os::fd::{AsRawFd, OwnedFd};
use std::sync::Arc;
use std::time::Duration;

use bytes::Bytes;
use futures::stream::FuturesUnordered;
use futures::{FutureExt, StreamExt};
use rustix::fs::{Mode, OFlags};
use rustix::io::Errno;
use rustix::mount::{self, FsMountFlags, FsOpenFlags, MountAttrFlags};
use tokio::io::Interest;
use tokio::io::unix::AsyncFd;
use tokio_util::sync::CancellationToken;
use zerocopy::IntoBytes;

use self::abi::{InHeader, InitOut, Operation, OutHeader, feature};
use crate::sys::reactor;

/// Bytes in one read or write: the most that the kernel allows by default.
const TRANSFER_BYTES_MAX: usize = 1 << 20;
/// The kernel refuses a read into less than the largest write and its headers.
const BUFFER_BYTES: usize = TRANSFER_BYTES_MAX + 4096;
/// Requests in flight, here and in the kernel, whose default of 12 would starve a queue.
const REQUESTS_MAX: u16 = 256;
/// Their data. At either limit, requests wait in the kernel.
const REQUEST_BYTES_MAX: usize = 32 << 20;

/// The pause after a read fails for a reason of the kernel's own, such as a lack of memory.
const RETRY_INTERVAL: Duration = Duration::from_secs(1);
/// The end of a connection shows as an error and not as input.
const INTEREST: Interest = Interest::READABLE.add(Interest::ERROR);

pub trait Filesystem: Sync {
    /// Returns the body of the reply. Many calls run at once.
    fn handle(
        &self,
        header: InHeader,
        operation: Operation,
    ) -> impl Future<Output = Result<Bytes, Errno>> + Send;
}

/// Why serving ended.
#[derive(Clone, Copy, Debug, Eq, PartialEq)]
pub enum End {
    /// The kernel closed the connection.
    Unmounted,
    /// It was asked to stop, and answered everything that it had read.
    Drained,
}

pub struct Session {
    connection: AsyncFd<Arc<OwnedFd>>,
    buffer: Vec<u8>,
}

/// A new filesystem, mounted nowhere: it lives as long as `root` or a file in it is open.
pub struct Mounted {
    pub session: Session,
    pub root: OwnedFd,
    /// Whether the kernel can give a successor the requests that this session leaves unanswered.
    pub can_resend: bool,
}

impl Session {
    pub async fn mount() -> io::Result<Mounted> {
        let flags = OFlags::RDWR | OFlags::CLOEXEC | OFlags::NONBLOCK;
        let connection = rustix::fs::open("/dev/fuse", flags, Mode::empty())?;
        let context = mount::fsopen("fuse", FsOpenFlags::FSOPEN_CLOEXEC)?;
        mount::fsconfig_set_string(&context, "fd", connection.as_raw_fd().to_string())?;
        let fixed = [
            ("source", "cuttle"),
            ("subtype", "cuttle"),
            ("rootmode", "40000"),
            ("user_id", "0"),
            ("group_id", "0"),
        ];
        for (key, value) in fixed {
            mount::fsconfig_set_string(&context, key, value)?;
        }
        mount::fsconfig_set_flag(&context, "allow_other")?;
        mount::fsconfig_create(&context)?;
        let attributes = MountAttrFlags::MOUNT_ATTR_NODEV | MountAttrFlags::MOUNT_ATTR_NOSUID;
        let root = mount::fsmount(&context, FsMountFlags::FSMOUNT_CLOEXEC, attributes)?;

        let mut session = Self::adopt(Arc::new(connection))?;
        let features = session.initialise().await?;
        Ok(Mounted { session, root, can_resend: features & feature::RESEND != 0 })
    }

    /// Takes over a connection that an earlier session made.
    pub fn adopt(connection: Arc<OwnedFd>) -> io::Result<Self> {
        Ok(Self { connection: reactor::register(connection, INTEREST)?, buffer: vec![0; BUFFER_BYTES] })
    }

    /// The kernel fails every request once the last copy of this descriptor is closed.
    pub fn connection(&self) -> Arc<OwnedFd> {
        self.connection.get_ref().clone()
    }

    /// Asks for the requests that a predecessor read and never answered. It must be fenced first.
    pub fn resend(&self) -> io::Result<()> {
        self.send(0, abi::NOTIFY_RESEND, &[])
    }

    pub async fn serve(&mut self, filesystem: &impl Filesystem, stop: &CancellationToken) -> io::Result<End> {
        let (mut running, mut running_bytes) = (FuturesUnordered::new(), 0);
        let mut stopped = std::pin::pin!(stop.cancelled().fuse());
        let mut stopping = false;
        while !(stopping && running.is_empty()) {
            let has_room = running.len() < REQUESTS_MAX.into() && running_bytes < REQUEST_BYTES_MAX;
            tokio::select! {
                biased;
                () = &mut stopped => stopping = true,
                Some((unique, cost, result)) = running.next() => {
                    running_bytes -= cost;
                    self.reply(unique, result);
                }
                received = self.receive(), if has_room && !stopping => match received? {
                    None => return Ok(End::Unmounted),
                    Some((_, Ok(Operation::Forget | Operation::Interrupt))) => {}
                    Some((header, Err(errno))) => self.reply(header.unique, Err(errno)),
                    Some((header, Ok(operation))) => {
                        let cost = match operation {
                            Operation::Read { length, .. } => length,
                            _ => header.length,
                        } as usize;
                        running_bytes += cost;
                        let handled = filesystem.handle(header, operation);
                        running.push(handled.map(move |result| (header.unique, cost, result)));
                    }
                },
            }
        }
        Ok(End::Drained)
    }

    /// Answers the kernel's first request, and returns the features that it offered.
    async fn initialise(&mut self) -> io::Result<u64> {
        let Some((header, Ok(Operation::Init { major: abi::MAJOR, features }))) = self.receive().await?
        else {
            return Err(Errno::PROTO.into());
        };
        let wanted =
            feature::ASYNC_READ | feature::BIG_WRITES | feature::ASYNC_DIRECT_IO | feature::MAX_PAGES;
        let terms = InitOut {
            major: abi::MAJOR,
            minor: abi::MINOR,
            max_readahead: TRANSFER_BYTES_MAX as u32,
            flags: (features & wanted) as u32,
            max_background: REQUESTS_MAX,
            congestion_threshold: REQUESTS_MAX,
            max_write: TRANSFER_BYTES_MAX as u32,
            time_granularity: 1,
            max_pages: (TRANSFER_BYTES_MAX / rustix::param::page_size()) as u16,
            ..InitOut::default()
        };
        self.send(header.unique, 0, terms.as_bytes())?;
        Ok(features)
    }

    /// Returns `None` once the connection is closed. Dropping the future loses no request.
    async fn receive(&mut self) -> io::Result<Option<(InHeader, Result<Operation, Errno>)>> {
        loop {
            let mut readiness = self.connection.ready(INTEREST).await?;
            match rustix::io::read(self.connection.get_ref(), &mut self.buffer[..]) {
                Ok(length) => {
                    let (header, body) = abi::take::<InHeader>(&self.buffer[..length])?;
                    return Ok(Some((header, Operation::decode(header.opcode, body))));
                }
                Err(Errno::AGAIN) => readiness.clear_ready(),
                Err(Errno::INTR | Errno::NOENT) => {}
                Err(Errno::NODEV | Errno::CONNABORTED) => return Ok(None),
                // Giving up would leave the mount hanging, with its descriptor held elsewhere.
                Err(errno) => {
                    tracing::error!("cannot read from /dev/fuse: {errno}");
                    tokio::time::sleep(RETRY_INTERVAL).await;
                }
            }
        }
    }

    fn reply(&self, unique: u64, result: Result<Bytes, Errno>) {
        let sent = match result {
            Ok(body) => self.send(unique, 0, &body),
            Err(errno) => self.send(unique, -errno.raw_os_error(), &[]),
        };
        // The kernel fails that one request, which is no reason to abandon the others.
        if let Err(error) = sent {
            tracing::error!("the kernel refused a FUSE reply: {error}");
        }
    }

    fn send(&self, unique: u64, error: i32, body: &[u8]) -> io::Result<()> {
        let header = OutHeader { length: (size_of::<OutHeader>() + body.len()) as u32, error, unique };
        let parts = [IoSlice::new(header.as_bytes()), IoSlice::new(body)];
        match rustix::io::writev(self.connection.get_ref(), &parts) {
            // The request or the whole connection is gone; the next read tells which.
            Ok(_) | Err(Errno::NOENT | Errno::NODEV) => Ok(()),
            Err(errno) => Err(errno.into()),
        }
    }
}
