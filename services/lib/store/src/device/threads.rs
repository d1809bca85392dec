//! Requests through blocking calls on a pool of threads, for where io_uring is forbidden.

use std::collections::VecDeque;
use std::fs::File;
use std::io::{self, IoSlice};
use std::os::fd::OwnedFd;
use std::os::unix::fs::FileExt;
use std::sync::{Arc, Condvar, Mutex, PoisonError};
use std::thread::JoinHandle;

use rustix::fs::FallocateFlags;
use rustix::io::{Errno, ReadWriteFlags};

use super::file::signal;
use super::{Completion, Request};
use crate::buffer::lock;

/// Enough to keep an SSD busy. Threads start only when requests wait for one.
const THREADS_MAX: usize = 32;
const STACK_BYTES: usize = 128 << 10;

pub struct Threads {
    shared: Arc<Shared>,
    workers: Vec<JoinHandle<()>>,
    workers_max: usize,
    /// Requests queued since the last dispatch.
    unannounced: usize,
}

struct Shared {
    file: Arc<File>,
    event: Arc<OwnedFd>,
    state: Mutex<State>,
    work: Condvar,
}

#[derive(Default)]
struct State {
    waiting: VecDeque<(u64, Request)>,
    running: usize,
    finished: Vec<Completion>,
    closed: bool,
}

impl Threads {
    pub fn new(file: Arc<File>, event: Arc<OwnedFd>, depth: usize) -> Self {
        let shared = Arc::new(Shared { file, event, state: Mutex::default(), work: Condvar::new() });
        Self { shared, workers: Vec::new(), workers_max: depth.min(THREADS_MAX), unannounced: 0 }
    }

    pub fn start(&mut self, token: u64, request: Request) {
        let mut state = lock(&self.shared.state);
        match request {
            Request::Commit { .. } => state.waiting.push_front((token, request)),
            _ => state.waiting.push_back((token, request)),
        }
        self.unannounced += 1;
    }

    pub fn dispatch(&mut self) -> io::Result<()> {
        if self.unannounced == 0 {
            return Ok(());
        }
        let wanted = {
            let state = lock(&self.shared.state);
            (state.running + state.waiting.len()).min(self.workers_max)
        };
        for _ in 0..std::mem::take(&mut self.unannounced).min(self.workers.len()) {
            self.shared.work.notify_one();
        }
        while self.workers.len() < wanted {
            let shared = self.shared.clone();
            let builder = std::thread::Builder::new().name("store-io".into()).stack_size(STACK_BYTES);
            match builder.spawn(move || shared.serve()) {
                Ok(worker) => self.workers.push(worker),
                Err(error) if self.workers.is_empty() => return Err(error),
                Err(_) => break,
            }
        }
        Ok(())
    }

    pub fn reap(&mut self, completions: &mut Vec<Completion>) {
        completions.append(&mut lock(&self.shared.state).finished);
    }
}

impl Shared {
    fn serve(&self) {
        let mut state = lock(&self.state);
        while !state.closed {
            let Some((token, mut request)) = state.waiting.pop_front() else {
                state = self.work.wait(state).unwrap_or_else(PoisonError::into_inner);
                continue;
            };
            state.running += 1;
            drop(state);
            let result = perform(&self.file, &mut request);
            let completion = request.complete(token, result);
            state = lock(&self.state);
            state.running -= 1;
            state.finished.push(completion);
            // Later completions ride on the signal of the first, until that is reaped.
            if state.finished.len() == 1 {
                drop(state);
                signal(&self.event);
                state = lock(&self.state);
            }
        }
    }
}

fn perform(file: &File, request: &mut Request) -> io::Result<()> {
    match request {
        Request::Read { offset, buffer } => file.read_exact_at(buffer, *offset),
        Request::Write { offset, data } => file.write_all_at(data, *offset),
        Request::Commit { offset, data } => {
            let done = match rustix::io::pwritev2(file, &[IoSlice::new(data)], *offset, ReadWriteFlags::DSYNC)
            {
                Ok(done) if done == data.len() => return Ok(()),
                Ok(done) => done,
                Err(Errno::INTR | Errno::NOSYS | Errno::OPNOTSUPP) => 0,
                Err(error) => return Err(error.into()),
            };
            file.write_all_at(&data[done..], *offset + done as u64)?;
            file.sync_data()
        }
        Request::Sync => file.sync_data(),
        Request::Discard { offset, length } => Ok(rustix::fs::fallocate(
            file,
            FallocateFlags::PUNCH_HOLE | FallocateFlags::KEEP_SIZE,
            *offset,
            *length,
        )?),
    }
}

impl Drop for Threads {
    fn drop(&mut self) {
        lock(&self.shared.state).closed = true;
        self.shared.work.notify_all();
        for worker in self.workers.drain(..) {
            let _ = worker.join();
        }
    }
}
