//! Lets the runtime wait for the store.
#![allow(unsafe_code)]

use std::io;
use std::os::fd::{AsRawFd, BorrowedFd, OwnedFd};

use cuttle_store::{FileDevice, Store};
use tokio::io::Interest;
use tokio::io::unix::AsyncFd;

/// Becomes readable whenever the store has news.
pub fn watch(store: &Store<FileDevice>) -> io::Result<AsyncFd<OwnedFd>> {
    // SAFETY: the store keeps its descriptor open while it is borrowed.
    let events = unsafe { BorrowedFd::borrow_raw(store.as_raw_fd()) }.try_clone_to_owned()?;
    // SAFETY: the `AsyncFd` owns this descriptor, so nothing else can close or replace it.
    Ok(unsafe { AsyncFd::register_with_interest(events, Interest::READABLE) }?)
}
