use std::path::PathBuf;

use bytes::BufMut;
use proptest::prelude::*;
use proptest::test_runner::RngSeed;
use tokio::io::{AsyncReadExt, AsyncWriteExt};

use super::handshake::{Haggle, Terms, answer, option};
use super::wire::{Failure, Request, chunk, command, flag};
use super::*;
use crate::disk::DiskError;
use crate::disk::memory::MemoryDisk;

const SIZE: usize = 4 << 20;
const END: u64 = SIZE as u64;

struct Server {
    disk: Arc<MemoryDisk>,
    path: PathBuf,
    _folder: tempfile::TempDir,
}

impl Server {
    fn start(disk: MemoryDisk) -> Self {
        let (folder, disk) = (tempfile::tempdir().unwrap(), Arc::new(disk));
        let (path, served) = (folder.path().join("nbd"), disk.clone());
        let listener = UnixListener::bind(&path).unwrap();
        tokio::spawn(async move { serve(&listener, "disk", served, CancellationToken::new()).await });
        Self { disk, path, _folder: folder }
    }

    async fn greeted(&self) -> Client {
        let mut stream = UnixStream::connect(&self.path).await.unwrap();
        let mut greeting = [0; 18];
        stream.read_exact(&mut greeting).await.unwrap();
        assert_eq!(&greeting, b"NBDMAGICIHAVEOPT\0\x03");
        stream.write_u32(3).await.unwrap();
        Client(stream)
    }

    async fn connect(&self, structured: bool) -> Client {
        let mut client = self.greeted().await;
        if structured {
            assert_eq!(client.option(option::STRUCTURED_REPLY, b"").await, [answer::ACK]);
            let kinds = client.option(option::SET_META_CONTEXT, ALLOCATION_QUERY).await;
            assert_eq!(kinds, [answer::META_CONTEXT, answer::ACK]);
        }
        assert_eq!(client.option(option::GO, &[0; 6]).await.last(), Some(&answer::ACK));
        client
    }
}

const ALLOCATION_QUERY: &[u8] = b"\0\0\0\0\0\0\0\x01\0\0\0\x0fbase:allocation";

struct Client(UnixStream);

impl Client {
    /// The kinds of all the answers.
    async fn option(&mut self, option: u32, data: &[u8]) -> Vec<u32> {
        let header = [option, data.len() as u32].map(u32::to_be_bytes);
        self.0.write_all(&[b"IHAVEOPT", header.as_flattened(), data].concat()).await.unwrap();
        let mut kinds = Vec::new();
        while kinds.last().is_none_or(|&kind| kind != answer::ACK && kind < 1 << 31) {
            assert_eq!(self.0.read_u64().await.unwrap(), wire::OPTION_REPLY_MAGIC);
            assert_eq!(self.0.read_u32().await.unwrap(), option);
            kinds.push(self.0.read_u32().await.unwrap());
            let length = self.0.read_u32().await.unwrap();
            self.take(length).await;
        }
        kinds
    }

    async fn take(&mut self, length: u32) -> Vec<u8> {
        let mut data = vec![0; length as usize];
        self.0.read_exact(&mut data).await.unwrap();
        data
    }

    async fn send(&mut self, request: Request, fill: u8) {
        self.0.write_all(&encode(request, fill)).await.unwrap();
    }

    /// The error and the cookie.
    async fn simple_reply(&mut self) -> (u32, u64) {
        assert_eq!(self.0.read_u32().await.unwrap(), wire::SIMPLE_REPLY_MAGIC);
        (self.0.read_u32().await.unwrap(), self.0.read_u64().await.unwrap())
    }

    async fn call(&mut self, request: Request, fill: u8) -> u32 {
        self.send(request, fill).await;
        self.simple_reply().await.0
    }

    /// The kind and the payload.
    async fn call_for_chunk(&mut self, request: Request) -> (u16, Vec<u8>) {
        self.send(request, 0).await;
        assert_eq!(self.0.read_u32().await.unwrap(), wire::CHUNK_MAGIC);
        assert_eq!(self.0.read_u16().await.unwrap(), chunk::DONE);
        let kind = self.0.read_u16().await.unwrap();
        assert_eq!(self.0.read_u64().await.unwrap(), request.cookie);
        let length = self.0.read_u32().await.unwrap();
        (kind, self.take(length).await)
    }

    async fn read_first_byte(&mut self) -> Vec<u8> {
        assert_eq!(self.call(request(command::READ, 0, 1), 0).await, 0);
        self.take(1).await
    }

    async fn is_closed(&mut self) -> bool {
        !matches!(self.0.read(&mut [0]).await, Ok(1))
    }
}

fn request(command: u16, offset: u64, length: u32) -> Request {
    Request { flags: 0, command, cookie: offset, offset, length }
}

fn encode(request: Request, fill: u8) -> Vec<u8> {
    let mut bytes = wire::REQUEST_MAGIC.to_be_bytes().to_vec();
    bytes.put_u16(request.flags);
    bytes.put_u16(request.command);
    bytes.put_u64(request.cookie);
    bytes.put_u64(request.offset);
    bytes.put_u32(request.length);
    bytes.put_bytes(fill, request.payload_bytes().min(SIZE));
    bytes
}

#[tokio::test]
async fn what_one_connection_changes_another_reads() {
    let server = Server::start(MemoryDisk::new(SIZE));
    let (mut writer, mut reader) = (server.connect(false).await, server.connect(true).await);
    assert_eq!(writer.call(Request { flags: flag::FUA, ..request(command::WRITE, 1, 6) }, 7).await, 0);
    assert_eq!(writer.call(request(command::TRIM, 2, 1), 0).await, 0);
    assert_eq!(writer.call(request(command::WRITE_ZEROES, 5, 1), 0).await, 0);
    assert_eq!(writer.call(request(command::FLUSH, 0, 0), 0).await, 0);

    let expected = [&1_u64.to_be_bytes()[..], &[7, 0, 7, 7, 0, 7, 0]].concat();
    assert_eq!(reader.call_for_chunk(request(command::READ, 1, 7)).await, (chunk::DATA, expected));
}

#[tokio::test]
async fn block_status_tells_holes_from_data() {
    let server = Server::start(MemoryDisk::new(SIZE));
    server.disk.content.lock().unwrap()[100..300].fill(1);
    let mut client = server.connect(true).await;
    let cases = [
        ("around data", 0, 0, vec![100, 3, 200, 0, 700, 3]),
        ("from inside data", 0, 250, vec![50, 0, 950, 3]),
        ("one extent", flag::ONE_EXTENT, 0, vec![100, 3]),
    ];
    for (name, flags, offset, extents) in cases {
        let expected = [1].into_iter().chain(extents).flat_map(u32::to_be_bytes).collect();
        let asked = Request { flags, ..request(command::BLOCK_STATUS, offset, 1000) };
        assert_eq!(client.call_for_chunk(asked).await, (chunk::BLOCK_STATUS, expected), "{name}");
    }
}

#[tokio::test]
async fn a_refused_request_leaves_its_connection_working() {
    let plain = || MemoryDisk::new(SIZE);
    let failing = |failure| MemoryDisk { failure: Some(failure), ..plain() };
    let write = request(command::WRITE, 0, 8);
    let cases = [
        ("read past the end", plain(), request(command::READ, END - 1, 2), Failure::Invalid),
        ("read that wraps", plain(), request(command::READ, u64::MAX, 2), Failure::Invalid),
        ("write past the end", plain(), request(command::WRITE, END, 1), Failure::NoSpace),
        ("empty read", plain(), request(command::READ, 0, 0), Failure::Invalid),
        ("unknown command", plain(), request(99, 0, 1), Failure::Invalid),
        ("unknown flag", plain(), Request { flags: 1 << 9, ..write }, Failure::Invalid),
        ("status not negotiated", plain(), request(command::BLOCK_STATUS, 0, 1), Failure::Invalid),
        ("read-only", MemoryDisk { read_only: true, ..plain() }, write, Failure::NotPermitted),
        ("full", failing(DiskError::Full), write, Failure::NoSpace),
        ("fenced", failing(DiskError::Failed), write, Failure::Io),
    ];
    for (name, disk, refused, failure) in cases {
        let server = Server::start(disk);
        let mut client = server.connect(false).await;
        assert_eq!(client.call(refused, 1).await, failure as u32, "{name}");
        assert_eq!(client.call(request(command::FLUSH, 0, 0), 0).await, 0, "{name}");
    }
}

#[tokio::test]
async fn a_refused_option_leaves_the_handshake_going() {
    let server = Server::start(MemoryDisk::new(SIZE));
    let mut client = server.greeted().await;
    assert_eq!(client.option(5, b"").await, [answer::UNSUPPORTED]);
    assert_eq!(client.option(option::GO, b"\0\0\0\x01x\0\0").await, [answer::UNKNOWN_EXPORT]);
    assert_eq!(client.option(option::GO, b"\xff\xff\xff\xff").await, [answer::INVALID]);
    assert_eq!(client.option(option::SET_META_CONTEXT, ALLOCATION_QUERY).await, [answer::INVALID]);
    assert_eq!(client.option(option::LIST, b"").await, [answer::SERVER, answer::ACK]);

    client.0.write_all(b"IHAVEOPT\0\0\0\x01\0\0\0\x04disk").await.unwrap();
    assert_eq!(client.take(10).await[..8], END.to_be_bytes());
    assert_eq!(client.read_first_byte().await, [0]);
}

#[tokio::test]
async fn malformed_input_ends_only_its_own_connection() {
    let server = Server::start(MemoryDisk::new(SIZE));
    let mut bystander = server.connect(false).await;
    let cases = [
        ("option magic", server.greeted().await, vec![0xff; 16]),
        ("huge option", server.greeted().await, b"IHAVEOPT\0\0\0\x07\xff\xff\xff\xff".to_vec()),
        ("request magic", server.connect(false).await, vec![0xff; 28]),
        (
            "huge write",
            server.connect(false).await,
            encode(request(command::WRITE, 0, u32::MAX), 1)[..99].to_vec(),
        ),
    ];
    for (name, mut client, bytes) in cases {
        client.0.write_all(&bytes).await.unwrap();
        assert!(client.is_closed().await, "{name}");
        assert_eq!(bystander.read_first_byte().await, [0], "{name}");
    }
}

#[tokio::test]
async fn a_flood_is_held_at_the_limit_and_then_answered_in_full() {
    let server = Server::start(MemoryDisk::new(SIZE));
    let mut client = server.connect(false).await;
    let stall = server.disk.gate.write().await;
    let writes = (0..1000).flat_map(|offset| encode(request(command::WRITE, offset, 1), 9));
    let flood: Vec<u8> = writes.chain(encode(request(command::DISCONNECT, 0, 0), 0)).collect();
    client.0.write_all(&flood).await.unwrap();

    server.disk.writes_started.subscribe().wait_for(|started| *started >= 256).await.unwrap();
    server.connect(false).await.read_first_byte().await;
    assert_eq!(*server.disk.writes_started.borrow(), 256);

    drop(stall);
    let mut replies = Vec::new();
    for _ in 0..1000 {
        replies.push(client.simple_reply().await);
    }
    replies.sort_unstable();
    assert!(replies.into_iter().eq((0..1000).map(|cookie| (0, cookie))));
    assert!(client.is_closed().await);
}

#[tokio::test]
async fn transfers_larger_than_every_buffer_arrive_whole() {
    let server = Server::start(MemoryDisk::new(SIZE));
    let mut client = server.connect(false).await;
    assert_eq!(client.call(request(command::WRITE, 0, SIZE as u32), 5).await, 0);
    for _ in 0..9 {
        client.send(request(command::READ, 0, SIZE as u32), 0).await;
    }
    for _ in 0..9 {
        assert_eq!(client.simple_reply().await, (0, 0));
        assert!(client.take(SIZE as u32).await == vec![5; SIZE]);
    }
}

#[tokio::test]
async fn a_client_that_reconnects_waits_for_the_writes_that_it_abandoned() {
    let server = Server::start(MemoryDisk::new(SIZE));
    let stall = server.disk.gate.write().await;
    let mut bystander = server.connect(false).await;
    let mut first = server.connect(false).await;
    first.send(request(command::WRITE, 0, 1), 1).await;
    rustix::net::shutdown(&first.0, rustix::net::Shutdown::Both).unwrap();

    let mut second = server.connect(false).await;
    second.send(request(command::READ, 0, 1), 0).await;
    for _ in 0..3 {
        assert_eq!(bystander.read_first_byte().await, [0]);
    }
    drop(stall);
    assert_eq!(second.simple_reply().await, (0, 0));
    assert_eq!(second.take(1).await, [1]);
}

#[tokio::test]
async fn a_client_that_stops_reading_holds_up_nobody() {
    let server = Server::start(MemoryDisk::new(SIZE));
    let mut deaf = server.connect(false).await;
    for _ in 0..9 {
        deaf.send(request(command::READ, 0, SIZE as u32), 0).await;
    }
    deaf.0.shutdown().await.unwrap();
    assert_eq!(server.connect(false).await.read_first_byte().await, [0]);
}

proptest! {
    #![proptest_config(ProptestConfig { rng_seed: RngSeed::Fixed(1), ..ProptestConfig::default() })]

    #[test]
    fn an_arbitrary_option_is_answered_unless_it_has_no_way_to_fail(
        option in 0..12_u32,
        data in prop::collection::vec(prop_oneof![4 => Just(0), 1 => 0..4_u8, 1 => any::<u8>()], 0..24),
    ) {
        let mut haggle = Haggle::new(Export { name: "disk", size: END, read_only: false }, true);
        prop_assert!(haggle.handle(option, &data).is_ok() || option == option::EXPORT_NAME);
    }

    #[test]
    fn arbitrary_requests_never_change_a_read_only_disk(
        requests in prop::collection::vec((0..32_u16, 0..9_u16, prop_oneof![0..600_u64, any::<u64>()], 0..600_u32), 0..8),
        noise in prop::collection::vec(any::<u8>(), 0..64),
    ) {
        let encoded = requests.into_iter().flat_map(|(flags, command, offset, length)| {
            encode(Request { flags, ..request(command, offset, length) }, 1)
        });
        let input: Vec<u8> = encoded.chain(noise).collect();
        let disk = MemoryDisk { read_only: true, content: vec![2; 512].into(), ..MemoryDisk::new(0) };
        let (terms, stop) = (Terms { structured: true, allocation: true }, CancellationToken::new());
        let mut stream = tokio::io::join(&input[..], Vec::new());
        let end = futures::executor::block_on(transmission::transmit(&mut stream, &disk, terms, &stop));
        prop_assert!(matches!(end, Ok(()) | Err(Violation::Magic)));
        prop_assert_eq!(disk.content.into_inner().unwrap(), vec![2; 512]);
    }
}
