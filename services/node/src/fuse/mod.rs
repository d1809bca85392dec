//! A thin FUSE session: it can take over a live descriptor, and it answers out of order.
//!
//! Invariant: a request is answered only by its own result. One that cannot be finished stays
//! unanswered, for a successor to have resent. An interrupt cancels nothing by itself, since the work could
//! still take effect after the reply.

pub mod abi;
pub mod posix;
mod vigil;

use std::io::{self, IoSlice};
use std::os::fd::{AsRawFd, OwnedFd};
use std::path::Path;
use std::sync::Arc;
use std::time::{Duration, Instant};

use bytes::Bytes;
use futures::stream::FuturesUnordered;
use futures::{FutureExt, StreamExt};
use rustix::fs::{Mode, OFlags};
use rustix::io::Errno;
use rustix::mount::{self, FsMountFlags, FsOpenFlags, MountAttrFlags, MoveMountFlags};
use tokio::io::Interest;
use tokio::io::unix::AsyncFd;
use tokio_util::sync::CancellationToken;
use zerocopy::IntoBytes;

use self::abi::{InHeader, InitOut, Operation, OutHeader, feature, opcode};
use self::vigil::Vigil;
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

pub trait Filesystem<R = Operation>: Sync {
    /// Returns the body of the reply. Many calls run at once.
    fn handle(&self, header: InHeader, request: R) -> impl Future<Output = Result<Bytes, Errno>> + Send;

    /// The kernel has the reply to this request, so it will not be resent.
    fn answered(&self, _unique: u64) {}

    /// The caller of this request has a signal.
    fn interrupt(&self, _unique: u64) {}
}

/// The requests that a filesystem understands.
pub trait Request: Sized {
    /// Whether most are answered from memory, so that it pays to stay awake for the next.
    const IS_BRISK: bool = false;

    /// The error is the one to answer with.
    fn decode(opcode: u32, body: &[u8]) -> Result<Self, Errno>;

    /// About how many bytes it and its reply hold. `None` for one that may wait for another application:
    /// it counts towards no limit, since it could starve the request that would end its wait.
    fn cost(&self, header: &InHeader) -> Option<usize>;
}

impl Request for Operation {
    fn decode(opcode: u32, body: &[u8]) -> Result<Self, Errno> {
        Self::decode(opcode, body)
    }

    fn cost(&self, header: &InHeader) -> Option<usize> {
        Some(if let Self::Read { length, .. } = self { *length } else { header.length } as usize)
    }
}

/// How a filesystem is mounted, beyond what all have in common.
#[derive(Default)]
pub struct Terms<'a> {
    /// Where to attach it.
    pub folder: Option<&'a Path>,
    pub flags: &'a [&'a str],
    pub features: u64,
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

/// A new filesystem. If it is mounted nowhere, it lives as long as `root` or a file in it is open.
pub struct Mounted {
    pub session: Session,
    pub root: OwnedFd,
    /// Whether the kernel can give a successor the requests that this session leaves unanswered.
    pub can_resend: bool,
}

impl Session {
    pub async fn mount() -> io::Result<Mounted> {
        Self::mount_on(&Terms::default()).await
    }

    pub async fn mount_on(terms: &Terms<'_>) -> io::Result<Mounted> {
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
        for flag in ["allow_other"].iter().chain(terms.flags) {
            mount::fsconfig_set_flag(&context, *flag)?;
        }
        mount::fsconfig_create(&context)?;
        let mut attributes = MountAttrFlags::MOUNT_ATTR_NODEV | MountAttrFlags::MOUNT_ATTR_NOSUID;
        attributes.set(MountAttrFlags::MOUNT_ATTR_RDONLY, terms.flags.contains(&"ro"));
        let root = mount::fsmount(&context, FsMountFlags::FSMOUNT_CLOEXEC, attributes)?;

        let mut session = Self::adopt(Arc::new(connection))?;
        let features = session.initialise(terms.features).await?;
        if let Some(folder) = terms.folder {
            let flags = MoveMountFlags::MOVE_MOUNT_F_EMPTY_PATH | MoveMountFlags::MOVE_MOUNT_T_SYMLINKS;
            mount::move_mount(&root, "", rustix::fs::CWD, folder, flags)?;
        }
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

    /// When it is stopped, requests that wait for another application stay unanswered.
    pub async fn serve<R: Request>(
        &mut self,
        filesystem: &impl Filesystem<R>,
        stop: &CancellationToken,
    ) -> io::Result<End> {
        let (mut running, mut counted, mut running_bytes) = (FuturesUnordered::new(), 0, 0);
        let mut stopped = std::pin::pin!(stop.cancelled().fuse());
        let (mut stopping, mut vigil) = (false, Vigil::default());
        while !(stopping && counted == 0) {
            let has_room = counted < REQUESTS_MAX && running_bytes < REQUEST_BYTES_MAX;
            let (header, length) = tokio::select! {
                biased;
                () = &mut stopped => {
                    stopping = true;
                    continue;
                }
                Some((unique, cost, result)) = running.next() => {
                    if let Some(bytes) = cost {
                        counted -= 1;
                        running_bytes -= bytes;
                    }
                    self.reply(unique, result);
                    filesystem.answered(unique);
                    vigil.stir(Instant::now());
                    continue;
                }
                received = self.receive(), if has_room && !stopping => match received? {
                    Some(received) => received,
                    None => return Ok(End::Unmounted),
                },
                () = Vigil::look_around(), if R::IS_BRISK && counted <= 1 && vigil.is_awake(Instant::now()) => continue,
            };
            let body = &self.buffer[size_of::<InHeader>()..length];
            match header.opcode {
                opcode::FORGET | opcode::BATCH_FORGET => {}
                opcode::INTERRUPT => filesystem.interrupt(abi::take::<u64>(body)?.0),
                code => match R::decode(code, body) {
                    Err(errno) => self.reply(header.unique, Err(errno)),
                    Ok(request) => {
                        let cost = request.cost(&header);
                        counted += u16::from(cost.is_some());
                        running_bytes += cost.unwrap_or(0);
                        let handled = filesystem.handle(header, request);
                        running.push(handled.map(move |result| (header.unique, cost, result)));
                    }
                },
            }
        }
        Ok(End::Drained)
    }

    /// Answers the kernel's first request, and returns the features that it offered.
    async fn initialise(&mut self, more: u64) -> io::Result<u64> {
        let (header, length) = self.receive().await?.ok_or(Errno::PROTO)?;
        let init = Operation::decode(header.opcode, &self.buffer[size_of::<InHeader>()..length]);
        let Ok(Operation::Init { major: abi::MAJOR, features }) = init else {
            return Err(Errno::PROTO.into());
        };
        let wanted =
            feature::ASYNC_READ | feature::BIG_WRITES | feature::ASYNC_DIRECT_IO | feature::MAX_PAGES | more;
        let terms = InitOut {
            major: abi::MAJOR,
            minor: abi::MINOR,
            max_readahead: TRANSFER_BYTES_MAX as u32,
            flags: (features & wanted) as u32,
            more_flags: ((features & wanted) >> 32) as u32,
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

    /// Reads a request into the buffer and returns its length, or `None` once the connection is closed.
    /// Dropping the future loses no request.
    async fn receive(&mut self) -> io::Result<Option<(InHeader, usize)>> {
        loop {
            let mut readiness = self.connection.ready(INTEREST).await?;
            match rustix::io::read(self.connection.get_ref(), &mut self.buffer[..]) {
                Ok(length) => return Ok(Some((abi::take::<InHeader>(&self.buffer[..length])?.0, length))),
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
        send(self.connection.get_ref(), unique, error, body)
    }
}

/// Makes the kernel forget a file's attributes and pages. It waits for reads of those pages, so it must
/// not run on the thread that answers them.
pub fn invalidate(connection: &OwnedFd, node: u64) -> io::Result<()> {
    send(connection, 0, abi::NOTIFY_INVALIDATE_INODE, [node, 0, 0].as_bytes())
}

/// Makes the kernel forget a name, and all below it that is not in use. It waits for the parent's lock, so it
/// must not run on the thread that answers requests.
pub fn invalidate_name(connection: &OwnedFd, parent: u64, name: &[u8]) -> io::Result<()> {
    let body = [parent.as_bytes(), [name.len() as u32, 0].as_bytes(), name, &[0]].concat();
    send(connection, 0, abi::NOTIFY_INVALIDATE_ENTRY, &body)
}

fn send(connection: &OwnedFd, unique: u64, error: i32, body: &[u8]) -> io::Result<()> {
    let header = OutHeader { length: (size_of::<OutHeader>() + body.len()) as u32, error, unique };
    let parts = [IoSlice::new(header.as_bytes()), IoSlice::new(body)];
    match rustix::io::writev(connection, &parts) {
        // The request or the whole connection is gone; the next read tells which.
        Ok(_) | Err(Errno::NOENT | Errno::NODEV) => Ok(()),
        Err(errno) => Err(errno.into()),
    }
}
