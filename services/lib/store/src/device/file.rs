//! A raw device or a file, with direct I/O.
//!
//! Invariant: the exclusive lock is held for as long as any write of ours can still land.

use std::collections::VecDeque;
use std::fs::{File, OpenOptions, TryLockError};
use std::io::{self, Seek, SeekFrom};
use std::os::fd::{AsFd, BorrowedFd, OwnedFd};
use std::os::unix::fs::{FileExt, FileTypeExt, OpenOptionsExt};
use std::path::Path;
use std::sync::{Arc, Mutex, mpsc};
use std::thread::JoinHandle;
use std::time::Duration;

use bytes::Bytes;
use rustix::event::{EventfdFlags, PollFd, PollFlags};
use rustix::fs::{Advice, OFlags};
use rustix::io::Errno;

use super::pace::Pace;
use super::ring::Ring;
use super::threads::Threads;
use super::{Completion, Content, DEVICE_BYTES_MIN, Device, Job, Media, Request};
use crate::OpenError;
use crate::buffer::{Buffers, lock};

/// Requests in the kernel for the store's own thread.
const FOREGROUND_DEPTH: usize = 256;
/// Requests in the kernel for a checkpoint: few, since a commit may have to wait behind them.
const BACKGROUND_DEPTH: usize = 16;
/// Their bytes, which the next commit has to flush.
const BACKGROUND_BYTES: usize = 512 << 10;

/// The lock of a killed predecessor lingers until its last writes have landed, and udev takes it briefly too.
const LOCK_ATTEMPTS: u32 = 20;
const LOCK_PAUSE: Duration = Duration::from_millis(50);

pub struct FileDevice {
    queue: Queue,
    media: Arc<FileMedia>,
    jobs: Option<mpsc::Sender<(u64, Job)>>,
    finished_jobs: mpsc::Receiver<u64>,
    worker: Option<JoinHandle<()>>,
}

struct FileMedia {
    /// For reads and syncs. Opened separately, since Linux reports a failed writeback once to each open file.
    file: File,
    size: u64,
    /// Writes through the locked file, which the kernel keeps open for them even if this process is killed.
    queue: Mutex<Queue>,
    pace: Pace,
}

struct Queue {
    engine: Engine,
    event: Arc<OwnedFd>,
}

enum Engine {
    Ring(Box<Ring>),
    Threads(Threads),
}

impl FileDevice {
    /// Opens and locks a device or file. With `create_size`, an absent or empty file becomes a sparse one.
    pub fn open(path: &Path, create_size: Option<u64>) -> Result<Self, OpenError> {
        Self::open_with(path, create_size, true)
    }

    /// Like [`FileDevice::open`], but uses the thread pool even where io_uring is allowed.
    pub fn open_without_io_uring(path: &Path, create_size: Option<u64>) -> Result<Self, OpenError> {
        Self::open_with(path, create_size, false)
    }

    pub fn uses_io_uring(&self) -> bool {
        matches!(self.queue.engine, Engine::Ring(_))
    }

    fn open_with(path: &Path, create_size: Option<u64>, io_uring: bool) -> Result<Self, OpenError> {
        for _ in 1..LOCK_ATTEMPTS {
            match Self::try_open(path, create_size, io_uring) {
                Err(OpenError::InUse { .. }) => std::thread::sleep(LOCK_PAUSE),
                result => return result,
            }
        }
        Self::try_open(path, create_size, io_uring)
    }

    fn try_open(path: &Path, create_size: Option<u64>, io_uring: bool) -> Result<Self, OpenError> {
        let failed = |source: io::Error| match source.raw_os_error() {
            Some(libc::EBUSY) => OpenError::InUse { path: path.into() },
            _ => OpenError::Path { path: path.into(), source },
        };
        if let Some(size) = create_size.filter(|&size| size < DEVICE_BYTES_MIN && !path.exists()) {
            return Err(OpenError::TooSmall { size, needed: DEVICE_BYTES_MIN });
        }
        let mut options = OpenOptions::new();
        options.read(true).write(true).mode(0o600);
        let mut first = options.clone();
        match std::fs::metadata(path).map(|metadata| metadata.file_type()) {
            Ok(kind) if kind.is_block_device() => first.custom_flags(libc::O_EXCL),
            Ok(kind) if !kind.is_file() => return Err(OpenError::NotADisk { path: path.into() }),
            _ => first.create(create_size.is_some()),
        };
        let file = first.open(path).map_err(failed)?;
        file.try_lock().map_err(|error| match error {
            TryLockError::WouldBlock => OpenError::InUse { path: path.into() },
            TryLockError::Error(source) => failed(source),
        })?;
        let size = prepare(&file, path, create_size).map_err(failed)?;
        let second = options.open(path).map_err(failed)?;
        Self::assemble(Arc::new(file), second, size, io_uring).map_err(failed)
    }

    fn assemble(file: Arc<File>, second: File, size: u64, io_uring: bool) -> io::Result<Self> {
        if !(enable_direct_io(&file)? && enable_direct_io(&second)?) {
            tracing::warn!("the store's filesystem refuses direct I/O; going through the page cache");
            // After a failed sync the cache may hold clean pages that the disk lacks.
            file.sync_data()?;
            rustix::fs::fadvise(&file, 0, None, Advice::DontNeed)?;
        }
        let queue = Queue::new(file.clone(), FOREGROUND_DEPTH, io_uring)?;
        let background = Mutex::new(Queue::new(file, BACKGROUND_DEPTH, io_uring)?);
        let media = Arc::new(FileMedia { file: second, size, queue: background, pace: Pace::default() });

        let (jobs, queued_jobs) = mpsc::channel::<(u64, Job)>();
        let (finish, finished_jobs) = mpsc::channel();
        let event = queue.event.clone();
        let worker = std::thread::Builder::new().name("checkpoint".into()).spawn(move || {
            for (token, job) in queued_jobs {
                job();
                let _ = finish.send(token);
                signal(&event);
            }
        })?;
        Ok(Self { queue, media, jobs: Some(jobs), finished_jobs, worker: Some(worker) })
    }
}

/// Sizes a new file, makes its name durable, and returns the size.
fn prepare(mut file: &File, path: &Path, create_size: Option<u64>) -> io::Result<u64> {
    let metadata = file.metadata()?;
    if metadata.is_file()
        && let Some(size) = create_size
    {
        if metadata.len() == 0 {
            file.set_len(size)?;
        }
        // Also when the file exists: its creator may have crashed just before this.
        file.sync_all()?;
        if let Some(folder) = path.canonicalize()?.parent() {
            File::open(folder)?.sync_all()?;
        }
    }
    file.seek(SeekFrom::End(0))
}

fn enable_direct_io(file: &File) -> io::Result<bool> {
    let flags = rustix::fs::fcntl_getfl(file)?;
    // Some filesystems accept the flag and refuse the I/O.
    let accepted = rustix::fs::fcntl_setfl(file, flags | OFlags::DIRECT).is_ok()
        && rustix::io::pread(file, &mut Buffers::new(0).take(1)[..], 0) != Err(Errno::INVAL);
    if !accepted {
        rustix::fs::fcntl_setfl(file, flags)?;
    }
    Ok(accepted)
}

pub(super) fn signal(event: &OwnedFd) {
    // This fails only if the counter is full, and then the descriptor is readable anyway.
    let _ = rustix::io::write(event, &1_u64.to_ne_bytes());
}

impl Queue {
    fn new(file: Arc<File>, depth: usize, io_uring: bool) -> io::Result<Self> {
        let event = Arc::new(rustix::event::eventfd(0, EventfdFlags::CLOEXEC | EventfdFlags::NONBLOCK)?);
        let engine = match io_uring.then(|| Ring::new(file.clone(), event.as_fd(), depth)) {
            Some(Ok(ring)) => Engine::Ring(Box::new(ring)),
            _ => Engine::Threads(Threads::new(file, event.clone(), depth)),
        };
        Ok(Self { engine, event })
    }

    fn start(&mut self, token: u64, request: Request) {
        match &mut self.engine {
            Engine::Ring(ring) => ring.start(token, request),
            Engine::Threads(threads) => threads.start(token, request),
        }
    }

    fn dispatch(&mut self) -> io::Result<()> {
        match &mut self.engine {
            Engine::Ring(ring) => ring.dispatch(),
            Engine::Threads(threads) => threads.dispatch(),
        }
    }

    fn reap(&mut self, completions: &mut Vec<Completion>) {
        // Drained first, so that whatever finishes after the look below signals afresh.
        let _ = rustix::io::read(&self.event, &mut [0; 8]);
        match &mut self.engine {
            Engine::Ring(ring) => ring.reap(completions),
            Engine::Threads(threads) => threads.reap(completions),
        }
    }

    /// May return earlier, as `wait` does.
    fn wait_for_all(&self) -> io::Result<()> {
        match &self.engine {
            Engine::Ring(ring) => ring.wait_for_all(),
            Engine::Threads(_) => self.wait(),
        }
    }

    fn wait(&self) -> io::Result<()> {
        match rustix::event::poll(&mut [PollFd::new(&self.event, PollFlags::IN)], None) {
            Ok(_) | Err(Errno::INTR) => Ok(()),
            Err(error) => Err(error.into()),
        }
    }
}

impl Device for FileDevice {
    fn attach(&mut self) -> Arc<dyn Media> {
        self.media.clone()
    }

    fn start(&mut self, token: u64, request: Request) {
        if let Request::Write { data, .. } | Request::Commit { data, .. } = &request {
            self.media.pace.earn(data.len());
        }
        self.queue.start(token, request);
    }

    fn spawn(&mut self, token: u64, job: Job) {
        self.media.pace.begin_checkpoint();
        let sent = self.jobs.as_ref().is_some_and(|jobs| jobs.send((token, job)).is_ok());
        assert!(sent, "the checkpoint thread lives as long as its device");
    }

    fn dispatch(&mut self) -> io::Result<()> {
        self.queue.dispatch()
    }

    fn reap(&mut self, completions: &mut Vec<Completion>) {
        self.queue.reap(completions);
        completions.extend(self.finished_jobs.try_iter().map(|token| Completion { token, result: Ok(None) }));
    }

    fn wait(&mut self) -> io::Result<()> {
        self.queue.wait()
    }
}

/// The eventfd, not the disk.
impl AsFd for FileDevice {
    fn as_fd(&self) -> BorrowedFd<'_> {
        self.queue.event.as_fd()
    }
}

impl Drop for FileDevice {
    fn drop(&mut self) {
        self.jobs = None;
        if let Some(worker) = self.worker.take() {
            let _ = worker.join();
        }
    }
}

/// As many of the first pieces as a checkpoint may have in the kernel, the last perhaps in part.
fn take_round(pieces: &mut VecDeque<(u64, Bytes)>) -> Vec<(u64, Bytes)> {
    let (mut round, mut room) = (Vec::new(), BACKGROUND_BYTES);
    while room > 0
        && round.len() < BACKGROUND_DEPTH
        && let Some((offset, mut data)) = pieces.pop_front()
    {
        if data.len() > room {
            pieces.push_front((offset + room as u64, data.split_off(room)));
        }
        room -= data.len();
        round.push((offset, data));
    }
    round
}

impl Media for FileMedia {
    fn size(&self) -> u64 {
        self.size
    }

    fn read(&self, offset: u64, buffer: &mut [u8]) -> io::Result<()> {
        self.file.read_exact_at(buffer, offset)
    }

    fn write(&self, _: Content, pieces: Vec<(u64, Bytes)>) -> io::Result<()> {
        let mut queue = lock(&self.queue);
        let (mut pieces, mut completions) = (VecDeque::from(pieces), Vec::new());
        // In rounds, since topping the queue up would wake this thread and the device for every piece.
        while !pieces.is_empty() {
            let round = take_round(&mut pieces);
            self.pace.spend(round.iter().map(|(_, data)| data.len()).sum(), std::thread::sleep);
            let count = round.len();
            round.into_iter().for_each(|(offset, data)| queue.start(0, Request::Write { offset, data }));
            while completions.len() < count {
                queue.dispatch()?;
                queue.wait_for_all()?;
                queue.reap(&mut completions);
            }
            completions.drain(..).try_for_each(|completion| completion.result.map(drop))?;
        }
        Ok(())
    }

    fn sync(&self) -> io::Result<()> {
        self.file.sync_data()
    }

    fn random(&self) -> u64 {
        rand::random()
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn rounds_are_bounded_and_put_every_byte_in_its_place() {
        let contents: Bytes = (0..2 * BACKGROUND_BYTES).map(|index| (index % 251) as u8).collect();
        let blocks = (0..20).map(|block| block * 4096..(block + 1) * 4096);
        let ranges = blocks.chain(std::iter::once(20 * 4096..contents.len()));
        let mut pieces = ranges.map(|range| (range.start as u64, contents.slice(range))).collect();
        let (mut written, mut counts) = (vec![0; contents.len()], Vec::new());
        while let round = take_round(&mut pieces)
            && !round.is_empty()
        {
            assert!(round.iter().map(|(_, data)| data.len()).sum::<usize>() <= BACKGROUND_BYTES);
            counts.push(round.len());
            for (offset, data) in round {
                written[offset as usize..][..data.len()].copy_from_slice(&data);
            }
        }
        assert_eq!(counts, [BACKGROUND_DEPTH, 5, 1]);
        assert!(written == contents);
    }
}
