//! One session: numbers its requests, and reads their replies.

use std::io;
use std::sync::Arc;
use std::time::Duration;

use bytes::Bytes;
use cuttle_accounts::Token;
use rustls::ClientConfig;
use tokio::io::AsyncWriteExt;
use tokio::time::timeout;

use super::ClientError;
use super::trust::{self, Stream};
use crate::message::{Answer, Arguments};
use crate::wire::{OBJECT_BYTES, Operation, Outcome, PORT, Reply, Request, read_exactly};

/// After so long without a byte, the gateway counts as gone. A watch is answered sooner.
const SILENCE_MAX: Duration = Duration::from_secs(45);
/// Whatever is announced.
const CHUNK_BYTES: std::ops::RangeInclusive<u64> = 4096..=1 << 30;

/// Where the gateways are, how to know them, and who asks.
#[derive(Clone, Debug)]
pub struct Endpoint {
    addresses: Vec<String>,
    tls: Arc<ClientConfig>,
    token: Token,
}

impl Endpoint {
    /// `addresses` are `HOST` or `HOST:PORT`, separated by commas.
    pub fn new(addresses: &str, fingerprint: &str, token: Token) -> Self {
        let with_port = |address: &str| match address.rsplit_once(':') {
            Some((_, port)) if !port.ends_with(']') => address.to_owned(),
            _ => format!("{address}:{PORT}"),
        };
        let addresses = addresses.split(',').map(str::trim).map(with_port).collect();
        Self { addresses, tls: trust::pinned(fingerprint), token }
    }

    pub(super) fn addresses(&self) -> usize {
        self.addresses.len()
    }
}

/// A mounted session. After an error other than a refusal, it is of no more use.
#[derive(Debug)]
pub struct Connection {
    stream: Stream,
    address: String,
    token: Token,
    next_id: u32,
    /// The sizes that were last announced.
    pub(super) upload_chunk: u64,
    pub(super) download_chunk: u64,
}

impl Connection {
    /// Connects to one of the endpoint's addresses, which `index` counts round.
    pub async fn mount(endpoint: &Endpoint, index: usize) -> Result<Self, ClientError> {
        let mut connection = Self::open(endpoint, index).await?;
        let answer = connection.call(Operation::Mount, &Arguments::default()).await?;
        connection.upload_chunk = chunk_size(answer.chunksize);
        connection.download_chunk = chunk_size(answer.downloadchunksize);
        Ok(connection)
    }

    /// Like [`Self::mount`], but sends nothing.
    pub async fn open(endpoint: &Endpoint, index: usize) -> Result<Self, ClientError> {
        let address = endpoint.addresses[index % endpoint.addresses.len()].clone();
        let stream = trust::connect(&address, endpoint.tls.clone()).await?;
        let (token, chunk) = (endpoint.token, OBJECT_BYTES);
        Ok(Self { stream, address, token, next_id: 1, upload_chunk: chunk, download_chunk: chunk })
    }

    /// Runs an operation that carries no data.
    pub async fn call(&mut self, operation: Operation, arguments: &Arguments) -> Result<Answer, ClientError> {
        let id = self.start(operation, arguments, 0).await?;
        accepted(self.reply(id).await?.0)
    }

    /// Sends a request up to its data, which [`Self::write`] must add. Returns its id.
    pub async fn start(
        &mut self,
        operation: Operation,
        arguments: &Arguments,
        data_bytes: u32,
    ) -> Result<u32, ClientError> {
        let id = self.next_id;
        self.next_id = id.wrapping_add(1);
        let arguments = serde_json::to_vec(arguments).expect("arguments are plain values").into();
        let (task, operation) = (operation.task() as u8, operation as u32);
        self.write(&Request { id, task, token: self.token.0, operation, arguments, data_bytes }.encode())
            .await?;
        Ok(id)
    }

    pub async fn write(&mut self, data: &[u8]) -> Result<(), ClientError> {
        timed(&self.address, self.stream.write_all(data)).await
    }

    /// Reads the next reply, which must be for `id`, up to its data. Returns how much [`Self::read`] must take.
    pub async fn reply(&mut self, id: u32) -> Result<(Answer, u32), ClientError> {
        timed(&self.address, self.stream.flush()).await?;
        let reply = timed(&self.address, Reply::read(&mut self.stream)).await?;
        match serde_json::from_slice(&reply.answer) {
            Ok(answer) if reply.id == id => Ok((answer, reply.data_bytes)),
            Ok(_) => Err(self.foreign(format!("it answered {} in place of {id}", reply.id))),
            Err(error) => Err(self.foreign(error)),
        }
    }

    pub async fn read(&mut self, length: usize) -> Result<Bytes, ClientError> {
        timed(&self.address, read_exactly(&mut self.stream, length)).await
    }

    pub async fn unmount(mut self) {
        if self.call(Operation::Unmount, &Arguments::default()).await.is_ok() {
            timed(&self.address, self.stream.shutdown()).await.ok();
        }
    }

    pub(super) fn foreign(&self, detail: impl ToString) -> ClientError {
        ClientError::Foreign { address: self.address.clone(), detail: detail.to_string() }
    }
}

pub fn chunk_size(announced: Option<u64>) -> u64 {
    announced.unwrap_or(OBJECT_BYTES).clamp(*CHUNK_BYTES.start(), *CHUNK_BYTES.end())
}

pub fn accepted(answer: Answer) -> Result<Answer, ClientError> {
    match answer.result.unwrap_or(Outcome::Failed) {
        Outcome::Ok => Ok(answer),
        outcome => Err(ClientError::Refused { outcome, reason: answer.reason.unwrap_or_default() }),
    }
}

async fn timed<T>(address: &str, work: impl Future<Output = io::Result<T>>) -> Result<T, ClientError> {
    let outcome = timeout(SILENCE_MAX, work).await.unwrap_or_else(|elapsed| Err(elapsed.into()));
    outcome.map_err(|source| ClientError::Network { address: address.into(), source })
}
