//! Keeps a loopback port for one daemon, also while that daemon is dead.
//!
//! A socket that is bound with `SO_REUSEADDR` but never listens lets the daemon bind the same port, and
//! leaves connections refused while it is away. The kernel gives that port to nobody who asks for a
//! free one, so a restart cannot lose it.

use std::io;
use std::net::{Ipv4Addr, SocketAddr};

use tokio::net::TcpSocket;

pub struct Port {
    pub address: SocketAddr,
    _reservation: TcpSocket,
}

impl Port {
    /// Reserves `port`, or any free one if it is 0.
    pub fn reserve(port: u16) -> io::Result<Self> {
        let socket = TcpSocket::new_v4()?;
        socket.set_reuseaddr(true)?;
        socket.bind((Ipv4Addr::LOCALHOST, port).into())?;
        Ok(Self { address: socket.local_addr()?, _reservation: socket })
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_reserved_port_admits_its_daemon_and_is_then_taken() {
        let port = Port::reserve(0).unwrap();
        let _daemon = std::net::TcpListener::bind(port.address).unwrap();
        assert!(Port::reserve(port.address.port()).is_err());
    }
}
