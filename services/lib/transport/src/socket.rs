//! What both ends of a connection set alike.

use std::io;

use tokio::io::BufReader;
use tokio::net::TcpStream;

/// What a sender may have unread at the receiver, on one stream. It holds about two of the largest
/// requests, and bounds the memory that a receiver spends on a stream that it has stopped reading.
pub const STREAM_WINDOW_BYTES: u32 = 8 << 20;
/// Above the stream's window, so that one stalled stream does not stop the others.
pub const CONNECTION_WINDOW_BYTES: u32 = 12 << 20;
/// A frame is read whole and then copied, which is cheapest while it is still in the processor's cache.
pub const FRAME_BYTES_MAX: u32 = 256 << 10;
/// How much TLS encrypts before it writes. Larger writes would leave the processor's cache.
pub const SEND_BUFFER_BYTES: usize = 256 << 10;
/// rustls asks for 4 KiB at a time, which without a buffer is a system call for each small request.
const RECEIVE_BUFFER_BYTES: usize = 128 << 10;

pub type Socket = BufReader<TcpStream>;

pub fn prepare(stream: TcpStream) -> io::Result<Socket> {
    stream.set_nodelay(true)?;
    Ok(BufReader::with_capacity(RECEIVE_BUFFER_BYTES, stream))
}
