//! Ends a request whose sender stops in the middle of its body.

use std::io;
use std::pin::Pin;
use std::task::{Context, Poll, ready};
use std::time::Duration;

use bytes::Bytes;
use http_body::{Body, Frame, SizeHint};
use hyper::body::Incoming;
use tokio::time::{Sleep, sleep};

/// Counts only while the handler waits for the sender.
const SILENCE_MAX: Duration = Duration::from_secs(60);

pub struct Impatient {
    body: Incoming,
    silence: Option<Pin<Box<Sleep>>>,
}

impl Impatient {
    pub fn new(body: Incoming) -> Self {
        Self { body, silence: None }
    }
}

impl Body for Impatient {
    type Data = Bytes;
    type Error = io::Error;

    fn poll_frame(
        mut self: Pin<&mut Self>,
        context: &mut Context<'_>,
    ) -> Poll<Option<io::Result<Frame<Bytes>>>> {
        if let Poll::Ready(frame) = Pin::new(&mut self.body).poll_frame(context) {
            self.silence = None;
            return Poll::Ready(frame.map(|frame| frame.map_err(io::Error::other)));
        }
        ready!(self.silence.get_or_insert_with(|| Box::pin(sleep(SILENCE_MAX))).as_mut().poll(context));
        Poll::Ready(Some(Err(io::Error::new(io::ErrorKind::TimedOut, "the body stopped for 60 s"))))
    }

    fn is_end_stream(&self) -> bool {
        self.body.is_end_stream()
    }

    fn size_hint(&self) -> SizeHint {
        self.body.size_hint()
    }
}
