//! What a keeper and its server say: one JSON message in each packet, with descriptors attached.
//!
//! The two are upgraded at different moments, so a message may gain fields but never lose or change one.

use std::io::{self, IoSlice, IoSliceMut};
use std::mem::MaybeUninit;
use std::os::fd::{BorrowedFd, OwnedFd};
use std::time::Duration;

use rustix::net::sockopt::{Timeout, set_socket_timeout};
use rustix::net::{
    self, RecvAncillaryBuffer, RecvAncillaryMessage, RecvFlags, ReturnFlags, SendAncillaryBuffer,
    SendAncillaryMessage, SendFlags,
};
use serde::{Deserialize, Serialize};

/// Mounts that one keeper holds, which stays well inside the usual limit of 1,024 descriptors.
pub const MOUNTS_MAX: usize = 256;
/// Bytes in a message. A note holds a few paths at most.
const MESSAGE_BYTES_MAX: usize = 32 << 10;
/// Descriptors in a message.
const DESCRIPTORS_MAX: usize = 4;
/// How long one side waits for the other in the middle of an exchange.
const SILENCE_MAX: Duration = Duration::from_secs(10);

#[derive(Debug, Deserialize, Eq, PartialEq, Serialize)]
#[serde(tag = "type", rename_all = "snake_case")]
pub enum Message {
    /// From a server: hold the attached descriptors, in place of any under this name. With `pin`, the
    /// last is a device, which is kept open and never handed back.
    /// From a keeper, to a server that has just connected: one thing that it holds.
    Hold { name: String, note: String, pin: bool },
    /// Close what is held under this name.
    Release { name: String },
    /// The server holds everything itself and will go on, so the keeper may stop.
    Staying,
    /// The server is about to stop. By answering, the keeper promises to wait for the next one.
    Leaving,
    /// From a keeper: ends its greeting, and answers each message.
    Done,
}

pub struct Channel(pub OwnedFd);

impl Channel {
    pub fn new(socket: OwnedFd) -> io::Result<Self> {
        set_socket_timeout(&socket, Timeout::Recv, Some(SILENCE_MAX))?;
        set_socket_timeout(&socket, Timeout::Send, Some(SILENCE_MAX))?;
        Ok(Self(socket))
    }

    pub fn send(&self, message: &Message, descriptors: &[BorrowedFd<'_>]) -> io::Result<()> {
        let text = serde_json::to_vec(message)?;
        let mut space = [MaybeUninit::uninit(); rustix::cmsg_space!(ScmRights(DESCRIPTORS_MAX))];
        let mut control = SendAncillaryBuffer::new(&mut space);
        if !descriptors.is_empty() && !control.push(SendAncillaryMessage::ScmRights(descriptors)) {
            return Err(io::ErrorKind::InvalidInput.into());
        }
        let parts = [IoSlice::new(&text)];
        rustix::io::retry_on_intr(|| net::sendmsg(&self.0, &parts, &mut control, SendFlags::NOSIGNAL))?;
        Ok(())
    }

    pub fn receive(&self) -> io::Result<(Message, Vec<OwnedFd>)> {
        let mut text = vec![0; MESSAGE_BYTES_MAX];
        let mut space = [MaybeUninit::uninit(); rustix::cmsg_space!(ScmRights(DESCRIPTORS_MAX))];
        let mut control = RecvAncillaryBuffer::new(&mut space);
        let received = rustix::io::retry_on_intr(|| {
            net::recvmsg(&self.0, &mut [IoSliceMut::new(&mut text)], &mut control, RecvFlags::CMSG_CLOEXEC)
        })?;
        let mut descriptors = Vec::new();
        for attached in control.drain() {
            if let RecvAncillaryMessage::ScmRights(rights) = attached {
                descriptors.extend(rights);
            }
        }
        if received.bytes == 0 {
            return Err(io::ErrorKind::UnexpectedEof.into());
        }
        if received.flags.intersects(ReturnFlags::TRUNC | ReturnFlags::CTRUNC) {
            return Err(io::Error::new(io::ErrorKind::InvalidData, "a message was too large"));
        }
        Ok((serde_json::from_slice(&text[..received.bytes])?, descriptors))
    }
}
