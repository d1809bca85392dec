//! One connection: checks each request's id and token, and hands it to its lane.
//!
//! Invariant: an id is used up when its request is admitted, whatever becomes of that. Each lane answers in
//! the order of its requests, and the lanes do not wait for one another.

use std::io;
use std::net::IpAddr;
use std::sync::Arc;
use std::time::Duration;

use cuttle_accounts::{Token, UserId};
use cuttle_drive::{DriveError, DrivePath, Space};
use cuttle_edge::Connection;
use tokio::io::{AsyncBufReadExt, AsyncWriteExt, BufReader, ReadHalf, WriteHalf};
use tokio::sync::{Mutex, mpsc};
use tokio::time::timeout;
use tokio_util::task::AbortOnDropHandle;

use super::receive::{self, Receiver};
use super::{Server, metadata, send};
use crate::message::{Answer, Arguments};
use crate::wire::{FrameError, Operation, Outcome, Reply, Request, Task};

/// Requests that wait in one lane. Past it, the connection is not read.
const LANE_REQUESTS_MAX: usize = 16;
/// For the first mount, and for the rest of a frame that has begun.
pub const SILENCE_MAX: Duration = Duration::from_secs(60);
/// How long a file stays open for its next chunk.
pub const OPEN_TIME: Duration = Duration::from_secs(1);
const READ_BUFFER_BYTES: usize = 1 << 10;

pub type Input = BufReader<ReadHalf<Connection>>;
pub type Output = Mutex<WriteHalf<Connection>>;
/// Either side is what the client is told.
pub type Answered = Result<Answer, Box<Answer>>;
type Later = AbortOnDropHandle<(u32, Answer)>;

/// A request that has been admitted.
pub struct Job {
    pub id: u32,
    pub operation: Operation,
    pub arguments: Arguments,
    pub space: Space,
    pub token: Token,
    pub from: IpAddr,
}

struct Session {
    server: Arc<Server>,
    from: IpAddr,
    /// Who has mounted, and the next id.
    mounted: Option<(UserId, u32)>,
}

struct Lanes {
    metadata: mpsc::Sender<Job>,
    watches: mpsc::Sender<Job>,
    downloads: mpsc::Sender<Job>,
    receipts: mpsc::Sender<Later>,
}

pub async fn run(server: Arc<Server>, connection: Connection) {
    let from = connection.peer().address;
    let (input, output) = tokio::io::split(connection);
    let (input, output) = (BufReader::with_capacity(READ_BUFFER_BYTES, input), Mutex::new(output));
    let session = Session { server, from, mounted: None };
    if let Err(error) = Box::pin(session.converse(input, &output)).await {
        tracing::debug!(%from, %error, "a CFSRPC connection ended");
    }
    timeout(SILENCE_MAX, output.into_inner().shutdown()).await.ok();
}

impl Session {
    async fn converse(mut self, mut input: Input, output: &Output) -> io::Result<()> {
        let server = self.server.clone();
        let [(metadata, mut asked), (watches, mut watching), (downloads, wanted)] =
            [(); 3].map(|()| mpsc::channel(LANE_REQUESTS_MAX));
        let (receipts, mut pending) = mpsc::channel::<Later>(LANE_REQUESTS_MAX);
        let (stop, stopped) = tokio::sync::oneshot::channel::<()>();
        let read = async {
            let last = self.read(&mut input, output, Lanes { metadata, watches, downloads, receipts }).await;
            drop(stop);
            last
        };
        let answer = async {
            while let Some(job) = asked.recv().await {
                reply(output, job.id, metadata::run(&server, job).await).await?;
            }
            Ok(())
        };
        let watch = async {
            let stopped = futures::FutureExt::shared(stopped);
            while let Some(job) = watching.recv().await {
                reply(output, job.id, metadata::watch(&server, job, stopped.clone()).await).await?;
            }
            Ok(())
        };
        let confirm = async {
            while let Some(receipt) = pending.recv().await {
                let (id, answer) = receipt.await?;
                reply(output, id, answer).await?;
            }
            Ok(())
        };
        let (last, ..) = tokio::try_join!(read, answer, watch, confirm, send::run(&server, wanted, output))?;
        match last {
            Some((id, answer)) => reply(output, id, answer).await,
            None => Ok(()),
        }
    }

    /// Returns the reply with which the connection ends, if it has one.
    async fn read(
        &mut self,
        input: &mut Input,
        output: &Output,
        lanes: Lanes,
    ) -> io::Result<Option<(u32, Answer)>> {
        let mut receiver = Receiver::default();
        loop {
            let patience = if self.mounted.is_some() { OPEN_TIME } else { SILENCE_MAX };
            let is_closed = match timeout(patience, input.fill_buf()).await {
                Ok(read) => read?.is_empty(),
                Err(_) if self.mounted.is_none() => true,
                Err(_) => {
                    receiver.close();
                    input.fill_buf().await?.is_empty()
                }
            };
            if is_closed {
                return Ok(None);
            }
            let request =
                match timeout(SILENCE_MAX, Request::read(input, self.server.chunk_max as u32)).await? {
                    Ok(request) => request,
                    Err(FrameError::Io(error)) => return Err(error),
                    Err(error @ FrameError::Version { id, .. }) => {
                        return Ok(Some((id, Answer::refusal(Outcome::Version, error))));
                    }
                    Err(error @ FrameError::TooLarge { id, .. }) => {
                        return Ok(Some((id, Answer::refusal(Outcome::TooLarge, error))));
                    }
                };
            let job = match self.admit(&request).await {
                Ok(job) => job,
                Err(refusal) if self.mounted.is_none() => return Ok(Some((request.id, *refusal))),
                Err(refusal) => {
                    reply(output, request.id, *refusal).await?;
                    receive::skip(input, request.data_bytes.into()).await?;
                    continue;
                }
            };
            // A lane ends early only with the connection.
            match (job.operation, job.operation.task()) {
                (Operation::Unmount, _) => return Ok(Some((job.id, Answer::default()))),
                (Operation::Watch, _) => drop(lanes.watches.send(job).await),
                (_, Task::Metadata) => drop(lanes.metadata.send(job).await),
                (_, Task::Send) => drop(lanes.downloads.send(job).await),
                (_, Task::Receive) => {
                    let (server, id) = (self.server.clone(), job.id);
                    let (receipt, unread) =
                        receiver.take(&server, job, input, request.data_bytes.into()).await?;
                    let receipt = async move {
                        let mut answer = receipt.await.unwrap_or_else(|refusal| *refusal);
                        answer.chunksize = Some(server.receiving.chunk_size());
                        (id, answer)
                    };
                    lanes.receipts.send(AbortOnDropHandle::new(tokio::spawn(receipt))).await.ok();
                    receive::skip(input, unread).await?;
                }
            }
        }
    }

    async fn admit(&mut self, request: &Request) -> Result<Job, Box<Answer>> {
        let (id, operation) = (request.id, Operation::from_bit(request.operation));
        match &mut self.mounted {
            Some((_, next)) if id == *next => *next = id.wrapping_add(1),
            Some((_, next)) => {
                let reason =
                    format!("transaction {id} was not run, since the next is {next}; go on with that");
                return Err(refuse(Outcome::Sequence, reason));
            }
            None if operation == Some(Operation::Mount) => {}
            None => return Err(refuse(Outcome::Sequence, "nothing is mounted; begin with mount")),
        }
        let invalid = |reason: String| refuse(Outcome::Invalid, reason);
        let operation =
            operation.ok_or_else(|| invalid(format!("{:#x} is no operation", request.operation)))?;
        if request.task != operation.task() as u8 {
            return Err(invalid(format!("{operation:?} has the task type {}", operation.task() as u8)));
        } else if request.data_bytes > 0 && operation != Operation::Upload {
            return Err(invalid(format!("{operation:?} takes no data")));
        }
        let arguments = match &request.arguments[..] {
            [] => Arguments::default(),
            json => {
                serde_json::from_slice(json).map_err(|error| invalid(format!("bad arguments: {error}")))?
            }
        };
        let (token, from) = (Token(request.token), self.from);
        let user = self.server.accounts.check_token(&token, from).await.map_err(DriveError::from)?;
        if self.mounted.is_some_and(|(mounted, _)| mounted != user.id) {
            return Err(refuse(
                Outcome::Denied,
                "another user has mounted here; open a connection of your own",
            ));
        }
        let space = self.server.drive.space(&user).await?;
        self.mounted.get_or_insert((user.id, id.wrapping_add(1)));
        Ok(Job { id, operation, arguments, space, token, from })
    }
}

impl Job {
    /// What `filename` or `directoryname` names.
    pub fn path(&self) -> Result<DrivePath, DriveError> {
        let Arguments { filename, directoryname, .. } = &self.arguments;
        let rule = "this needs a filename or a directoryname";
        Ok(filename.as_ref().or(directoryname.as_ref()).ok_or(DriveError::Invalid { rule })?.parse()?)
    }

    pub fn user(&self) -> UserId {
        self.space.owner().id
    }
}

impl From<DriveError> for Box<Answer> {
    fn from(error: DriveError) -> Self {
        Box::new(error.into())
    }
}

pub fn refuse(outcome: Outcome, reason: impl ToString) -> Box<Answer> {
    Box::new(Answer::refusal(outcome, reason))
}

/// The start of a reply with so much data.
pub fn frame(id: u32, mut answer: Answer, data_bytes: u32) -> Vec<u8> {
    let result = *answer.result.get_or_insert_default() as u8;
    let answer = serde_json::to_vec(&answer).expect("an answer is plain values").into();
    Reply { id, result, answer, data_bytes }.encode()
}

pub async fn reply(output: &Output, id: u32, answer: Answer) -> io::Result<()> {
    let frame = frame(id, answer, 0);
    let mut output = output.lock().await;
    output.write_all(&frame).await?;
    output.flush().await
}
