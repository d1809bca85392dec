//! The queue of messages for one gRPC stream, with a count of its bytes.

use std::pin::Pin;
use std::sync::Arc;
use std::sync::atomic::{AtomicUsize, Ordering::Relaxed};
use std::task::{Context, Poll, ready};

use futures::task::AtomicWaker;
use futures::{Stream, StreamExt, stream};
use tokio::sync::mpsc;

/// Whoever owns it keeps it bounded, by [`Self::bytes`] or by [`Self::throttle`].
pub struct Outbox<T> {
    sender: mpsc::UnboundedSender<(T, usize)>,
    backlog: Arc<Backlog>,
}

pub struct Sending<T> {
    receiver: mpsc::UnboundedReceiver<(T, usize)>,
    backlog: Arc<Backlog>,
}

#[derive(Default)]
struct Backlog {
    bytes: AtomicUsize,
    shrunk: AtomicWaker,
}

impl<T> Outbox<T> {
    pub fn new() -> (Self, Sending<T>) {
        let ((sender, receiver), backlog) = (mpsc::unbounded_channel(), Arc::<Backlog>::default());
        (Self { sender, backlog: backlog.clone() }, Sending { receiver, backlog })
    }

    pub fn bytes(&self) -> usize {
        self.backlog.bytes.load(Relaxed)
    }

    /// A message for a stream that has ended is dropped.
    pub fn push(&self, message: T, bytes: usize) {
        if self.sender.send((message, bytes)).is_ok() {
            self.backlog.bytes.fetch_add(bytes, Relaxed);
        }
    }

    /// Stops reading `incoming` while this holds more than `limit` bytes.
    pub fn throttle<S: Stream + Unpin>(
        &self,
        mut incoming: S,
        limit: usize,
    ) -> impl Stream<Item = S::Item> + use<S, T> {
        let backlog = self.backlog.clone();
        stream::poll_fn(move |context| {
            if backlog.bytes.load(Relaxed) > limit {
                backlog.shrunk.register(context.waker());
                return Poll::Pending; // The sending half runs on this thread, so no wake-up is missed.
            }
            incoming.poll_next_unpin(context)
        })
    }
}

impl<T> Stream for Sending<T> {
    type Item = T;

    fn poll_next(mut self: Pin<&mut Self>, context: &mut Context<'_>) -> Poll<Option<T>> {
        let next = ready!(self.receiver.poll_recv(context));
        Poll::Ready(next.map(|(message, bytes)| {
            self.backlog.bytes.fetch_sub(bytes, Relaxed);
            self.backlog.shrunk.wake();
            message
        }))
    }
}

impl<T> Drop for Sending<T> {
    fn drop(&mut self) {
        self.backlog.bytes.store(0, Relaxed);
        self.backlog.shrunk.wake();
    }
}

#[cfg(test)]
mod tests {
    use futures::FutureExt;

    use super::*;

    #[test]
    fn a_client_that_takes_no_replies_is_not_read() {
        let (outbox, mut sending) = Outbox::new();
        let mut requests = outbox.throttle(stream::iter([1, 2]), 10);
        outbox.push("large", 11);
        assert_eq!(requests.next().now_or_never(), None);
        assert_eq!(sending.next().now_or_never(), Some(Some("large")));
        assert_eq!(requests.next().now_or_never(), Some(Some(1)));
    }
}
