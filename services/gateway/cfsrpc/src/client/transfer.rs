//! Sends and fetches whole files, two chunks at a time, and goes on where a lost connection stopped.

use std::collections::VecDeque;
use std::io;
use std::time::SystemTime;

use cuttle_drive::{DrivePath, Hasher};

use super::connection::{accepted, chunk_size};
use super::{Client, ClientError};
use crate::message::{Arguments, Item, nanoseconds};
use crate::wire::{Operation, Outcome};

/// One is on the wire while the other is made durable, or read.
const CHUNKS_IN_FLIGHT: usize = 2;
/// Small enough to stay in the processor's cache from the disk to the socket.
const PIECE_BYTES: u64 = 256 << 10;

/// What is uploaded. Its calls block the runtime, so they should be quick.
pub trait Source {
    fn read(&mut self, offset: u64, buffer: &mut [u8]) -> io::Result<()>;

    /// Told how much the cluster holds.
    fn progress(&mut self, _bytes: u64) {}
}

/// Takes a download's bytes, in order and once each.
pub trait Sink {
    fn write(&mut self, data: &[u8]) -> io::Result<()>;
}

#[derive(Clone, Debug)]
#[non_exhaustive]
pub struct Put {
    /// Folders on the way are made, and a file there is replaced.
    pub path: DrivePath,
    pub size: u64,
    /// The same for the same content and path, so that a later run goes on where this one stopped.
    pub id: String,
    pub modified: Option<SystemTime>,
}

impl Put {
    pub fn new(path: DrivePath, size: u64, id: impl Into<String>) -> Self {
        Self { path, size, id: id.into(), modified: None }
    }
}

/// Reads a source, and hashes each of its bytes once.
struct Reader<'a, S> {
    source: &'a mut S,
    buffer: Vec<u8>,
    hasher: Hasher,
    hashed: u64,
}

impl<S: Source> Reader<'_, S> {
    /// From `offset` towards `end`. All before `offset` must have been hashed.
    fn piece(&mut self, offset: u64, end: u64) -> Result<&[u8], ClientError> {
        let piece = &mut self.buffer[..(end - offset).min(PIECE_BYTES) as usize];
        self.source.read(offset, piece).map_err(ClientError::Local)?;
        let new = piece.get((self.hashed - offset) as usize..).unwrap_or_default();
        self.hasher.update(new);
        self.hashed += new.len() as u64;
        Ok(piece)
    }

    async fn hash_until(&mut self, end: u64) -> Result<(), ClientError> {
        while self.hashed < end {
            self.piece(self.hashed, end)?;
            tokio::task::consume_budget().await;
        }
        Ok(())
    }
}

impl Client {
    /// Returns once the file is durable under its name. The gateway checks the hash of the whole.
    pub async fn put(&mut self, put: &Put, source: &mut impl Source) -> Result<Item, ClientError> {
        let buffer = vec![0; put.size.min(PIECE_BYTES) as usize];
        let (mut reader, mut durable) = (Reader { source, buffer, hasher: Hasher::default(), hashed: 0 }, 0);
        loop {
            match self.try_put(put, &mut reader, &mut durable).await {
                Ok(item) => {
                    self.failing = None;
                    return Ok(item);
                }
                Err(error) => {
                    // Another request is at work on it, such as an earlier one that is still hashing.
                    self.failing.take_if(|_| error.outcome() == Some(Outcome::Busy));
                    self.recover(error).await?;
                }
            }
        }
    }

    async fn try_put(
        &mut self,
        put: &Put,
        reader: &mut Reader<'_, impl Source>,
        durable: &mut u64,
    ) -> Result<Item, ClientError> {
        self.connect().await?;
        let (Some(connection), failing) = (&mut self.connection, &mut self.failing) else {
            unreachable!("it is connected")
        };
        let mut arguments = Arguments {
            uploadid: (put.size > connection.upload_chunk.min(crate::wire::OBJECT_BYTES))
                .then(|| put.id.clone()),
            totalsize: Some(put.size),
            modified: put.modified.map(nanoseconds),
            parents: true,
            ..Arguments::of(&put.path)
        };
        // An empty chunk asks how far it has got.
        let (mut in_flight, mut next) = (VecDeque::new(), Some(0));
        if arguments.uploadid.is_some() {
            in_flight.push_back(connection.start(Operation::Upload, &arguments, 0).await?);
            next = None;
        }
        let mut is_asking = next.is_none();
        loop {
            while let Some(mut offset) = next.filter(|_| in_flight.len() < CHUNKS_IN_FLIGHT) {
                let end = put.size.min(offset + connection.upload_chunk);
                reader.hash_until(if end == put.size { end } else { offset }).await?;
                arguments.hash = (end == put.size).then(|| reader.hasher.clone().finish().to_string());
                (arguments.offset, next) = (offset, Some(end).filter(|&end| end < put.size));
                in_flight
                    .push_back(connection.start(Operation::Upload, &arguments, (end - offset) as u32).await?);
                while offset < end {
                    let piece = reader.piece(offset, end)?;
                    connection.write(piece).await?;
                    offset += piece.len() as u64;
                }
            }
            let id =
                in_flight.pop_front().ok_or_else(|| connection.foreign("it did not finish the upload"))?;
            let (mut answer, _) = connection.reply(id).await?;
            connection.upload_chunk = chunk_size(answer.chunksize);
            match answer.result {
                Some(Outcome::Offset) if is_asking => {}
                // Someone else sends the same upload, or the gateway has lost what it had not confirmed.
                Some(Outcome::Offset) => {
                    let reason = answer.reason.unwrap_or_default();
                    return Err(ClientError::Refused { outcome: Outcome::Unavailable, reason });
                }
                _ => answer = accepted(answer)?,
            }
            let offset = answer.offset.filter(|&offset| offset <= put.size);
            let offset = offset.ok_or_else(|| connection.foreign("it named no offset in the file"))?;
            failing.take_if(|_| offset > *durable);
            *durable = offset.max(*durable);
            reader.source.progress(offset);
            if let Some(item) = answer.items().next() {
                return Ok(item);
            } else if std::mem::take(&mut is_asking) {
                next = Some(offset);
            }
        }
    }

    /// Fetches the version of a file that `item` describes, from `offset` on. It fails with
    /// [`Outcome::Changed`] if that has been replaced.
    pub async fn get(
        &mut self,
        item: &Item,
        mut offset: u64,
        sink: &mut impl Sink,
    ) -> Result<(), ClientError> {
        while offset < item.size() {
            let before = offset;
            let outcome = self.try_get(item, &mut offset, sink).await;
            self.failing.take_if(|_| offset > before);
            if let Err(error) = outcome {
                self.recover(error).await?;
            }
        }
        Ok(())
    }

    async fn try_get(
        &mut self,
        item: &Item,
        offset: &mut u64,
        sink: &mut impl Sink,
    ) -> Result<(), ClientError> {
        let connection = self.connect().await?;
        let mut arguments =
            Arguments { etag: Some(item.etag.clone()), offset: *offset, ..Arguments::of(&item.path) };
        let mut in_flight = VecDeque::new();
        loop {
            while arguments.offset < item.size() && in_flight.len() < CHUNKS_IN_FLIGHT {
                let length = connection.download_chunk.min(item.size() - arguments.offset);
                arguments.chunksize = Some(length);
                in_flight.push_back((connection.start(Operation::Download, &arguments, 0).await?, length));
                arguments.offset += length;
            }
            let Some((id, length)) = in_flight.pop_front() else { return Ok(()) };
            let (answer, sent) = connection.reply(id).await?;
            connection.download_chunk = chunk_size(accepted(answer)?.chunksize);
            if u64::from(sent) != length {
                return Err(connection.foreign(format!("it sent {sent} bytes in place of {length}")));
            }
            let end = *offset + length;
            while *offset < end {
                let piece = connection.read((end - *offset).min(PIECE_BYTES) as usize).await?;
                sink.write(&piece).map_err(ClientError::Local)?;
                *offset += piece.len() as u64;
            }
        }
    }
}
