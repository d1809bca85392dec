use std::os::unix::net::UnixDatagram;

use bytes::Bytes;
use rustix::io::Errno;
use zerocopy::IntoBytes;

use super::*;
use crate::disk::DiskError;
use crate::disk::memory::MemoryDisk;
use crate::fuse::Filesystem;
use crate::fuse::abi::{self, InHeader, Operation, opcode};

const SIZE: u64 = 8192;
const PUNCH_HOLE: u32 = 3;

async fn handle(disk: Option<&MemoryDisk>, operation: Operation) -> Result<Bytes, Errno> {
    DiskFile { disk, size: SIZE }.handle(InHeader::default(), operation).await
}

fn write(offset: u64) -> Operation {
    Operation::Write { offset, data: Bytes::from_static(b"abcd") }
}

#[tokio::test]
async fn a_hole_reads_as_zeroes_to_the_byte() {
    let disk = MemoryDisk::new(SIZE as usize);
    handle(Some(&disk), write(SIZE - 4)).await.unwrap();
    handle(Some(&disk), Operation::Fallocate { offset: SIZE - 3, length: 2, mode: PUNCH_HOLE })
        .await
        .unwrap();
    let read = handle(Some(&disk), Operation::Read { offset: SIZE - 4, length: 4096 }).await;
    assert_eq!(read.unwrap(), &b"a\0\0d"[..]);
}

#[tokio::test]
async fn every_failure_is_eio() {
    let new = || MemoryDisk::new(SIZE as usize);
    let (good, read_only) = (new(), MemoryDisk { read_only: true, ..new() });
    let full = MemoryDisk { failure: Some(DiskError::Full), ..new() };
    let cases = [
        ("a write past the end", Some(&good), write(SIZE - 3)),
        ("a write that wraps", Some(&good), write(u64::MAX)),
        ("an allocation", Some(&good), Operation::Fallocate { offset: 0, length: 1, mode: 0 }),
        ("a write when read-only", Some(&read_only), write(0)),
        ("a write when full", Some(&full), write(0)),
        ("a failed hole", Some(&full), Operation::Fallocate { offset: 0, length: 1, mode: PUNCH_HOLE }),
        ("a read without a volume", None, Operation::Read { offset: 0, length: 1 }),
        ("a flush without a volume", None, Operation::Fsync),
    ];
    for (name, disk, operation) in cases {
        assert_eq!(handle(disk, operation).await, Err(Errno::IO), "{name}");
    }
}

/// The kernel's end of a connection.
struct Kernel(tokio::net::UnixDatagram);

impl Kernel {
    fn connect() -> (Self, Session) {
        let (kernel, server) = UnixDatagram::pair().unwrap();
        kernel.set_nonblocking(true).unwrap();
        server.set_nonblocking(true).unwrap();
        (Self(kernel.try_into().unwrap()), Session::adopt(Arc::new(server.into())).unwrap())
    }

    async fn ask(&self, opcode: u32, unique: u64, data: &[u8]) {
        let header = InHeader { opcode, unique, ..InHeader::default() };
        let transfer = [0, 0, data.len() as u64, 0, 0];
        self.0.send(&[header.as_bytes(), transfer.as_bytes(), data].concat()).await.unwrap();
    }

    /// The error and the request's id.
    async fn hear(&self) -> (i32, u64) {
        let mut reply = [0; 256];
        self.0.recv(&mut reply).await.unwrap();
        (abi::take(&reply[4..]).unwrap().0, abi::take(&reply[8..]).unwrap().0)
    }
}

#[tokio::test]
async fn a_stalled_write_is_overtaken_but_neither_interrupted_nor_abandoned() {
    let (disk, (kernel, session)) = (Arc::new(MemoryDisk::new(SIZE as usize)), Kernel::connect());
    let stall = disk.gate.write().await;
    let mut server = Server::start(session, SIZE, false, std::future::ready(Some(disk.clone())));

    kernel.ask(opcode::WRITE, 2, b"data").await;
    kernel.ask(opcode::INTERRUPT, 3, b"").await;
    kernel.ask(9999, 4, b"").await;
    assert_eq!(kernel.hear().await, (-Errno::NOSYS.raw_os_error(), 4));

    server.stop.cancel();
    tokio::task::yield_now().await;
    assert_eq!(*server.end.borrow(), None);
    drop(stall);
    assert_eq!(kernel.hear().await, (0, 2));
    assert_eq!(*server.end.wait_for(Option::is_some).await.unwrap(), Some(End::Drained));
    assert!(disk.content.lock().unwrap().starts_with(b"data"));
}

#[tokio::test]
async fn a_successor_asks_for_a_resend_only_after_it_has_fenced() {
    let (kernel, session) = Kernel::connect();
    let (fence, fenced) = tokio::sync::oneshot::channel::<Arc<MemoryDisk>>();
    let _server = Server::start(session, SIZE, true, async { fenced.await.ok() });

    let resent = (1 << 63) | 2;
    kernel.ask(opcode::WRITE, resent, b"data").await;
    tokio::task::yield_now().await;
    assert_eq!(rustix::io::read(&kernel.0, &mut [0; 16]), Err(Errno::AGAIN));

    assert!(fence.send(Arc::new(MemoryDisk::new(SIZE as usize))).is_ok());
    assert_eq!(kernel.hear().await, (abi::NOTIFY_RESEND, 0));
    assert_eq!(kernel.hear().await, (0, resent));
}
