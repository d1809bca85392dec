//! One connection after its handshake. A single task reads requests in batches, runs them together, and
//! sends whatever replies are ready in one vectored write.
//!
//! Invariant: a request that was started is run to its end, even when the client is gone, so that the
//! end of this task means that none of its writes can still land.

use std::collections::VecDeque;
use std::future::poll_fn;
use std::io::{self, IoSlice};
use std::pin::{Pin, pin};
use std::task::{Context, Poll};

use bytes::{Buf, Bytes, BytesMut};
use futures::StreamExt;
use futures::stream::FuturesUnordered;
use tokio::io::{AsyncRead, AsyncReadExt, AsyncWrite};
use tokio_util::sync::CancellationToken;

use super::commands::{self, STATUS_EXTENTS_MAX};
use super::handshake::Terms;
use super::wire::{self, Reply, Request, Violation, command};
use crate::disk::Disk;

/// Requests that are running or whose replies are unsent. At either limit the socket is not read.
const REQUESTS_MAX: usize = 256;
/// Their data. The request that crosses the limit is let in, so the largest one always fits.
const REQUEST_BYTES_MAX: usize = 32 << 20;
/// Bytes read at once. Small writes are slices of this buffer and keep it alive, so it stays modest.
const INPUT_BYTES: usize = 128 << 10;
/// Buffers in one write: a head and a body for each reply.
const WRITE_PARTS_MAX: usize = 128;

pub async fn transmit(
    stream: &mut (impl AsyncRead + AsyncWrite + Unpin),
    disk: &impl Disk,
    terms: Terms,
    stop: &CancellationToken,
) -> Result<(), Violation> {
    let mut connection = Connection {
        stream,
        input: BytesMut::new(),
        output: VecDeque::new(),
        output_sent: 0,
        requests: 0,
        request_bytes: 0,
        end: None,
    };
    let mut running = FuturesUnordered::new();
    let mut stopped = pin!(stop.cancelled());
    poll_fn(|context| {
        if connection.end.is_none() && stopped.as_mut().poll(context).is_ready() {
            connection.end = Some(Ok(()));
        }
        loop {
            while let Some((request, payload)) = connection.next_request(context) {
                running.push(async move {
                    (commands::execute(disk, terms, request, payload).await, cost(request))
                });
            }
            while let Poll::Ready(Some(reply)) = running.poll_next_unpin(context) {
                connection.output.push_back(reply);
            }
            let was_full = connection.is_full();
            connection.send(context);
            // A full connection did not wait on its socket, so nothing else would wake it to read.
            if !was_full || connection.is_full() {
                break;
            }
        }
        match connection.end.take_if(|_| connection.requests == 0) {
            Some(end) => Poll::Ready(end),
            None => Poll::Pending,
        }
    })
    .await
}

/// The memory that a request or its reply holds.
fn cost(request: Request) -> usize {
    match request.command {
        command::READ | command::WRITE => request.length.min(wire::PAYLOAD_BYTES_MAX) as usize,
        command::BLOCK_STATUS => STATUS_EXTENTS_MAX * 8,
        _ => 0,
    }
}

struct Connection<'a, S> {
    stream: &'a mut S,
    input: BytesMut,
    /// Replies with their requests' costs.
    output: VecDeque<(Reply, usize)>,
    /// How much of the first reply has gone.
    output_sent: usize,
    requests: usize,
    request_bytes: usize,
    /// Set once no more requests are taken.
    end: Option<Result<(), Violation>>,
}

impl<S: AsyncRead + AsyncWrite + Unpin> Connection<'_, S> {
    fn is_full(&self) -> bool {
        self.requests >= REQUESTS_MAX || self.request_bytes >= REQUEST_BYTES_MAX
    }

    fn next_request(&mut self, context: &mut Context<'_>) -> Option<(Request, Bytes)> {
        while self.end.is_none() && !self.is_full() {
            let missing = match self.input.first_chunk().map(Request::decode) {
                None => Request::BYTES,
                Some(Ok(request)) if request.command == command::DISCONNECT => {
                    self.end = Some(Ok(()));
                    break;
                }
                Some(Ok(request)) => match Request::BYTES + request.payload_bytes() {
                    whole if whole <= self.input.len() => return Some(self.admit(request)),
                    whole => whole - self.input.len(),
                },
                Some(Err(violation)) => {
                    self.end = Some(Err(violation));
                    break;
                }
            };
            if self.input.capacity() - self.input.len() < missing {
                self.input.reserve(INPUT_BYTES.max(missing + Request::BYTES));
            }
            match pin!(self.stream.read_buf(&mut self.input)).poll(context) {
                Poll::Ready(Ok(0)) => self.end = Some(Ok(())),
                Poll::Ready(Ok(_)) => {}
                Poll::Ready(Err(error)) => self.end = Some(Err(error.into())),
                Poll::Pending => break,
            }
        }
        None
    }

    fn admit(&mut self, request: Request) -> (Request, Bytes) {
        self.requests += 1;
        self.request_bytes += cost(request);
        self.input.advance(Request::BYTES);
        match request.payload_bytes() {
            0 => (request, Bytes::new()),
            length => (request, self.input.split_to(length).freeze()),
        }
    }

    fn send(&mut self, context: &mut Context<'_>) {
        while !self.output.is_empty() {
            let mut parts = [IoSlice::new(&[]); WRITE_PARTS_MAX];
            let mut count = 0;
            let unsent = self.output.iter().flat_map(|(reply, _)| reply.parts());
            for (slot, part) in parts.iter_mut().zip(unsent.filter(|part| !part.is_empty())) {
                *slot = IoSlice::new(part);
                count += 1;
            }
            let mut parts = &mut parts[..count];
            IoSlice::advance_slices(&mut parts, self.output_sent);
            match Pin::new(&mut *self.stream).poll_write_vectored(context, parts) {
                Poll::Ready(Ok(0)) => self.give_up(io::ErrorKind::WriteZero.into()),
                Poll::Ready(Ok(sent)) => self.output_sent += sent,
                Poll::Ready(Err(error)) => self.give_up(error),
                Poll::Pending => return,
            }
            while let Some((reply, cost)) =
                self.output.pop_front_if(|(reply, _)| reply.bytes() <= self.output_sent)
            {
                self.output_sent -= reply.bytes();
                self.requests -= 1;
                self.request_bytes -= cost;
            }
        }
    }

    /// Counts every waiting reply as sent.
    fn give_up(&mut self, error: io::Error) {
        self.end.get_or_insert(Err(error.into()));
        self.output_sent = self.output.iter().map(|(reply, _)| reply.bytes()).sum();
    }
}
