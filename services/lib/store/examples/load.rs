//! Measures one store on a real file, with the transactions that an OSD makes.
//!
//! `cargo run --release -p cuttle-store --example load -- FILE [volume|objects] [AMOUNT] [threads]`
//!
//! `volume` fills AMOUNT GiB and then reads and writes it at random; `objects` makes AMOUNT small objects.
//! `threads` avoids io_uring. FILE must not exist, and is removed afterwards.

use std::collections::VecDeque;
use std::error::Error;
use std::os::unix::fs::MetadataExt;
use std::path::Path;
use std::time::{Duration, Instant};

use bytes::Bytes;
use cuttle_store::{FileDevice, Op, Options, Piece, Store, Ticket, Transaction};
use rand::{Rng, SeedableRng};
use rand_chacha::ChaCha8Rng;
use rustix::event::{PollFd, PollFlags, poll};
use rustix::time::{ClockId, clock_gettime};
use uuid::Uuid;

type Result<T> = std::result::Result<T, Box<dyn Error>>;

const DEVICE_BYTES: u64 = 1 << 40;
const OBJECT_BYTES: u64 = 4 << 20;
const GROUPS: usize = 64;
const LOG_ENTRIES: u64 = 512;

enum Request {
    Write(Transaction),
    Read(Bytes, std::ops::Range<u64>),
}

/// Builds transactions with a placement group's log entry and session record.
struct Writer {
    sequences: [u64; GROUPS],
    names: Vec<Bytes>,
    data: Bytes,
}

impl Writer {
    fn write(&mut self, object: u64, offset: u64, length: u64) -> Request {
        let group = object as usize % GROUPS;
        self.sequences[group] += 1;
        let (sequence, meta, key) = (self.sequences[group], &self.names[group], object_key(object));
        let entry = |sequence: u64| Bytes::copy_from_slice(&u128::from(sequence).to_be_bytes());
        let mut transaction = Transaction::new();
        transaction.push(key.clone(), Op::Write { offset, data: self.data.slice(1..=length as usize) });
        transaction.push(key, Op::Tag(u128::from(sequence).to_be_bytes()));
        transaction.push(meta.clone(), Op::Tag(u128::from(sequence).to_be_bytes()));
        transaction.push(meta.clone(), Op::SetKey(entry(sequence), self.data.slice(..90)));
        transaction
            .push(meta.clone(), Op::SetKey(Bytes::from_static(b"session-0123456789"), self.data.slice(..60)));
        if sequence.is_multiple_of(256) {
            let until = entry(sequence.saturating_sub(LOG_ENTRIES));
            transaction.push(meta.clone(), Op::RemoveKeys { from: entry(0), until });
        }
        Request::Write(transaction)
    }
}

fn object_key(object: u64) -> Bytes {
    let hash = object.wrapping_mul(0x9e37_79b9_7f4a_7c15).to_be_bytes();
    [&b"pool"[..], &hash, b"namespace", &object.to_be_bytes()].concat().into()
}

fn cpu(clock: ClockId) -> Duration {
    Duration::try_from(clock_gettime(clock)).unwrap_or_default()
}

fn peak_memory() -> Result<String> {
    let status = std::fs::read_to_string("/proc/self/status")?;
    Ok(status.lines().find_map(|line| line.strip_prefix("VmHWM:")).unwrap_or_default().trim().into())
}

/// Runs `count` requests of `bytes` each, `depth` at a time, and prints one line.
fn measure(
    store: &mut Store<FileDevice>,
    name: &str,
    (count, bytes, depth): (u64, u64, usize),
    mut next: impl FnMut(u64) -> Request,
) -> Result<()> {
    let (mut writes, mut reads) = (VecDeque::<(Ticket, Instant)>::new(), std::collections::BTreeMap::new());
    let (mut issued, mut latencies) = (0, Vec::with_capacity(count as usize));
    let (before, started) = (store.counters(), Instant::now());
    let (process, thread) = (cpu(ClockId::ProcessCPUTime), cpu(ClockId::ThreadCPUTime));
    while (latencies.len() as u64) < count {
        while issued < count && writes.len() + reads.len() < depth && !store.is_congested() {
            match (Instant::now(), next(issued)) {
                (now, Request::Write(transaction)) => writes.push_back((store.submit(transaction)?, now)),
                (now, Request::Read(key, range)) => drop(reads.insert(store.read(&key, range)?, now)),
            }
            issued += 1;
        }
        let (finished, congested) = (latencies.len(), store.is_congested());
        store.poll()?;
        while let Some((_, start)) = writes.pop_front_if(|(ticket, _)| *ticket <= store.durable()) {
            latencies.push(start.elapsed());
        }
        while let Some((id, pieces)) = store.take_read() {
            assert!(pieces.iter().all(|piece| matches!(piece, Piece::Data { .. })), "the store found damage");
            latencies.extend(reads.remove(&id).map(|start| start.elapsed()));
        }
        if latencies.len() == finished && congested == store.is_congested() {
            rustix::io::retry_on_intr(|| poll(&mut [PollFd::new(store, PollFlags::IN)], None))?;
        }
    }
    latencies.sort_unstable();
    let (rate, each) = (count as f64 / started.elapsed().as_secs_f64(), |time: Duration| time / count as u32);
    println!(
        "{name}: {rate:.0}/s, {:.0} MiB/s, median {:.0?}, p99 {:.0?}, CPU {:.1?} ({:.1?} on the owner), \
         {:.2} bytes written per byte, {} checkpoints, peak {}",
        rate * bytes as f64 / f64::from(1 << 20),
        latencies[latencies.len() / 2],
        latencies[latencies.len() * 99 / 100],
        each(cpu(ClockId::ProcessCPUTime) - process),
        each(cpu(ClockId::ThreadCPUTime) - thread),
        (store.counters().written_bytes - before.written_bytes) as f64 / (count * bytes) as f64,
        store.counters().checkpoints - before.checkpoints,
        peak_memory()?,
    );
    Ok(())
}

fn volume(store: &mut Store<FileDevice>, writer: &mut Writer, gibibytes: u64) -> Result<()> {
    let (objects, mut rng) = ((gibibytes << 30) / OBJECT_BYTES, ChaCha8Rng::seed_from_u64(0));
    let mut place = || (rng.random_range(0..objects), rng.random_range(0..OBJECT_BYTES / 4096) * 4096);
    let whole = (objects, OBJECT_BYTES, 4);
    let read_whole = |object| Request::Read(object_key(object), 0..OBJECT_BYTES);
    measure(store, "4 MiB write", whole, |object| writer.write(object, 0, OBJECT_BYTES))?;
    measure(store, "4 MiB read", whole, read_whole)?;
    for (count, depth) in [(5000, 1), (400_000, 32), (400_000, 32), (400_000, 32)] {
        let next = |_| {
            let (object, offset) = place();
            writer.write(object, offset, 4096)
        };
        measure(store, &format!("4 KiB write, depth {depth}"), (count, 4096, depth), next)?;
    }
    let next = |_| {
        let (object, offset) = place();
        Request::Read(object_key(object), offset..offset + 4096)
    };
    measure(store, "4 KiB read, depth 32", (200_000, 4096, 32), next)?;
    measure(store, "4 MiB read after small writes", (objects.min(64), OBJECT_BYTES, 4), read_whole)?;
    measure(store, "4 MiB overwrite", whole, |object| writer.write(object, 0, OBJECT_BYTES))
}

fn run(path: &Path, kind: &str, amount: Option<u64>, threads: bool) -> Result<()> {
    let open = |what| -> Result<_> {
        let started = Instant::now();
        let open_device = if threads { FileDevice::open_without_io_uring } else { FileDevice::open };
        let store = Store::open(
            open_device(path, Some(DEVICE_BYTES))?,
            Uuid::nil(),
            Uuid::nil(),
            Options::default(),
        )?;
        let (used, file) = (store.space().used >> 20, path.metadata()?.blocks() >> 11);
        println!(
            "{what}: {:.0?}, {used} MiB used, {file} MiB of file, peak {}",
            started.elapsed(),
            peak_memory()?
        );
        Ok(store)
    };
    let mut store = open("format")?;
    let mut data = vec![0; OBJECT_BYTES as usize + 1];
    ChaCha8Rng::seed_from_u64(1).fill(&mut data[..]);
    let names = (0..GROUPS).map(|group| format!("meta-{group:04}").into()).collect();
    let mut writer = Writer { sequences: [0; GROUPS], names, data: data.into() };
    if kind == "objects" {
        let quarter = amount.unwrap_or(1_000_000).div_ceil(4);
        for first in [0, quarter, 2 * quarter, 3 * quarter] {
            let next = |object| writer.write(first + object, 0, 4096);
            measure(&mut store, &format!("4 KiB objects from {first}"), (quarter, 4096, 32), next)?;
        }
    } else {
        volume(&mut store, &mut writer, amount.unwrap_or(2))?;
    }
    drop(store);
    open("restart with replay").map(drop)
}

fn main() -> Result<()> {
    let arguments: Vec<String> = std::env::args().skip(1).collect();
    let path = Path::new(arguments.first().ok_or("usage: load FILE [volume|objects] [AMOUNT] [threads]")?);
    let amount = arguments.get(2).map(|amount| amount.parse::<std::num::NonZeroU64>()).transpose()?;
    std::fs::File::create_new(path)?;
    let kind = arguments.get(1).map_or("volume", String::as_str);
    let result =
        run(path, kind, amount.map(Into::into), arguments.get(3).is_some_and(|word| word == "threads"));
    std::fs::remove_file(path)?;
    result
}
