//! The loop driver's ioctls.

#![allow(unsafe_code)]

use std::fs::File;
use std::io;
use std::os::fd::{AsRawFd, BorrowedFd};
use std::path::PathBuf;

use zerocopy::FromZeros;

const GET_STATUS: libc::Ioctl = 0x4C05;
const SET_CAPACITY: libc::Ioctl = 0x4C07;
const CONFIGURE: libc::Ioctl = 0x4C0A;
const GET_FREE: libc::Ioctl = 0x4C82;

const READ_ONLY: u32 = 1;
const AUTOCLEAR: u32 = 4;
const DIRECT_IO: u32 = 16;

/// The same as over NBD, so that a partition table or a filesystem works through both.
const SECTOR_BYTES: u32 = 512;
/// Another process may take a free device between the two calls.
const ATTEMPTS_MAX: usize = 64;

#[derive(FromZeros)]
#[repr(C)]
struct Status {
    backing_and_extent: [u64; 5],
    number_and_cipher: [u32; 3],
    flags: u32,
    names_and_key: [u8; 160],
    init: [u64; 2],
}

#[derive(FromZeros)]
#[repr(C)]
struct Configuration {
    backing: u32,
    block_size: u32,
    status: Status,
    reserved: [u64; 8],
}

const _: () = assert!(size_of::<Status>() == 232 && size_of::<Configuration>() == 304);

/// Puts a free loop device over `backing`. The kernel takes it apart when its last user closes it.
pub fn attach(backing: BorrowedFd<'_>, read_only: bool) -> io::Result<(File, PathBuf)> {
    let control = File::open("/dev/loop-control")?;
    let mut configuration = Configuration::new_zeroed();
    configuration.backing = backing.as_raw_fd() as u32;
    configuration.block_size = SECTOR_BYTES;
    configuration.status.flags = AUTOCLEAR | DIRECT_IO | if read_only { READ_ONLY } else { 0 };

    for _ in 0..ATTEMPTS_MAX {
        // SAFETY: this request takes no argument.
        let number = check(unsafe { libc::ioctl(control.as_raw_fd(), GET_FREE) })?;
        let path = PathBuf::from(format!("/dev/loop{number}"));
        let device = File::options().read(true).write(!read_only).open(&path)?;
        // SAFETY: the kernel reads one `struct loop_config`, which `Configuration` mirrors.
        match check(unsafe { libc::ioctl(device.as_raw_fd(), CONFIGURE, &raw const configuration) }) {
            Ok(_) => return confirm_direct_io(&device).map(|()| (device, path)),
            Err(error) if error.kind() == io::ErrorKind::ResourceBusy => {}
            Err(error) => return Err(error),
        }
    }
    Err(io::ErrorKind::ResourceBusy.into())
}

/// Makes a device as large as its backing file now is.
pub fn resize(device: &File) -> io::Result<()> {
    // SAFETY: this request takes no argument.
    check(unsafe { libc::ioctl(device.as_raw_fd(), SET_CAPACITY, 0) }).map(drop)
}

/// The driver falls back to buffered I/O without a word, and then runs one request at a time.
fn confirm_direct_io(device: &File) -> io::Result<()> {
    let mut status = Status::new_zeroed();
    // SAFETY: the kernel writes one `struct loop_info64`, which `Status` mirrors.
    check(unsafe { libc::ioctl(device.as_raw_fd(), GET_STATUS, &raw mut status) })?;
    if status.flags & DIRECT_IO == 0 {
        return Err(io::Error::new(io::ErrorKind::Unsupported, "the loop driver refused direct I/O"));
    }
    Ok(())
}

fn check(result: libc::c_int) -> io::Result<libc::c_int> {
    if result < 0 { Err(io::Error::last_os_error()) } else { Ok(result) }
}
