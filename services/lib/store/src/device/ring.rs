//! Requests through io_uring.
//!
//! Invariant: a request stays in its slot, and so its memory stays alive and in place, from the moment the
//! kernel can see it until its completion is reaped.
#![allow(unsafe_code)]

use std::collections::VecDeque;
use std::fs::File;
use std::io;
use std::os::fd::{AsRawFd, BorrowedFd};
use std::sync::Arc;

use io_uring::types::{Fd, FsyncFlags};
use io_uring::{IoUring, Probe, opcode, squeue};

use super::{Completion, Request};

pub struct Ring {
    ring: IoUring,
    file: Arc<File>,
    slots: Vec<Option<Active>>,
    vacant: Vec<usize>,
    waiting: VecDeque<Active>,
}

struct Active {
    token: u64,
    request: Request,
    /// Bytes that earlier, short transfers have moved.
    done: usize,
}

impl Ring {
    /// Keeps up to `depth` requests in the kernel, and signals `event` when one finishes.
    pub fn new(file: Arc<File>, event: BorrowedFd<'_>, depth: usize) -> io::Result<Self> {
        let ring = IoUring::new(depth as u32)?;
        let mut probe = Probe::new();
        ring.submitter().register_probe(&mut probe)?;
        let needed = [opcode::Read::CODE, opcode::Write::CODE, opcode::Fsync::CODE, opcode::Fallocate::CODE];
        if !needed.iter().all(|&code| probe.is_supported(code)) {
            return Err(io::ErrorKind::Unsupported.into());
        }
        ring.submitter().register_eventfd(event.as_raw_fd())?;
        let slots = (0..depth).map(|_| None).collect();
        Ok(Self { ring, file, slots, vacant: (0..depth).collect(), waiting: VecDeque::new() })
    }

    pub fn start(&mut self, token: u64, request: Request) {
        let active = Active { token, request, done: 0 };
        match active.request {
            Request::Commit { .. } => self.waiting.push_front(active),
            _ => self.waiting.push_back(active),
        }
    }

    pub fn dispatch(&mut self) -> io::Result<()> {
        while let Some(&slot) = self.vacant.last()
            && let Some(active) = self.waiting.pop_front()
        {
            self.vacant.pop();
            let entry =
                self.slots[slot].insert(active).entry(Fd(self.file.as_raw_fd())).user_data(slot as u64);
            // SAFETY: the entry points into heap memory that the slot owns until `reap` sees the completion,
            // and `drop` waits for that. Nothing else touches a read's buffer meanwhile.
            unsafe { self.ring.submission().push(&entry) }.expect("the queue has an entry for every slot");
        }
        while !self.ring.submission().is_empty() {
            match self.ring.submit() {
                // The kernel is short of memory, and has taken nothing.
                Err(error) if error.kind() == io::ErrorKind::WouldBlock => std::thread::yield_now(),
                Err(error) if error.kind() != io::ErrorKind::Interrupted => return Err(error),
                _ => {}
            }
        }
        Ok(())
    }

    /// Blocks until every dispatched request has finished, or a signal arrives.
    pub fn wait_for_all(&self) -> io::Result<()> {
        match self.ring.submit_and_wait(self.slots.len() - self.vacant.len()) {
            Err(error) if error.kind() != io::ErrorKind::Interrupted => Err(error),
            _ => Ok(()),
        }
    }

    pub fn reap(&mut self, completions: &mut Vec<Completion>) {
        for entry in self.ring.completion() {
            let slot = entry.user_data() as usize;
            let mut active = self.slots[slot].take().expect("the kernel completes each entry once");
            self.vacant.push(slot);
            let result = match usize::try_from(entry.result()) {
                Err(_) => Err(io::Error::from_raw_os_error(-entry.result())),
                Ok(moved) if active.done + moved >= active.length() => Ok(()),
                Ok(0) => Err(io::ErrorKind::UnexpectedEof.into()),
                Ok(moved) => {
                    active.done += moved;
                    self.waiting.push_front(active);
                    continue;
                }
            };
            completions.push(active.request.complete(active.token, result));
        }
    }
}

impl Active {
    fn length(&self) -> usize {
        match &self.request {
            Request::Read { buffer, .. } => buffer.len(),
            Request::Write { data, .. } | Request::Commit { data, .. } => data.len(),
            Request::Sync | Request::Discard { .. } => 0,
        }
    }

    fn entry(&mut self, fd: Fd) -> squeue::Entry {
        let done = self.done;
        let write = |offset: u64, data: &[u8]| {
            opcode::Write::new(fd, data[done..].as_ptr(), (data.len() - done) as u32)
                .offset(offset + done as u64)
        };
        match &mut self.request {
            Request::Read { offset, buffer } => {
                let rest = &mut buffer[done..];
                opcode::Read::new(fd, rest.as_mut_ptr(), rest.len() as u32)
                    .offset(*offset + done as u64)
                    .build()
            }
            Request::Write { offset, data } => write(*offset, data).build(),
            Request::Commit { offset, data } => write(*offset, data).rw_flags(libc::RWF_DSYNC).build(),
            Request::Sync => opcode::Fsync::new(fd).flags(FsyncFlags::DATASYNC).build(),
            Request::Discard { offset, length } => opcode::Fallocate::new(fd, *length)
                .offset(*offset)
                .mode(libc::FALLOC_FL_PUNCH_HOLE | libc::FALLOC_FL_KEEP_SIZE)
                .build(),
        }
    }
}

impl Drop for Ring {
    fn drop(&mut self) {
        while self.vacant.len() < self.slots.len() {
            match self.wait_for_all() {
                Err(_) => {
                    // The kernel may still use the buffers, so they must never be freed.
                    std::mem::forget(std::mem::take(&mut self.slots));
                }
                Ok(()) => self.reap(&mut Vec::new()),
            }
        }
    }
}
