//! Finds this host's address in the network that OSDs replicate over.

use std::net::{IpAddr, Ipv4Addr, Ipv6Addr, UdpSocket};

use ipnet::IpNet;

/// Any port will do, since nothing is sent.
const DISCARD_PORT: u16 = 9;

/// Connecting a UDP socket only asks the routing table which of our addresses leads there.
pub fn address_in(network: IpNet) -> Option<IpAddr> {
    let any: IpAddr =
        if network.addr().is_ipv4() { Ipv4Addr::UNSPECIFIED.into() } else { Ipv6Addr::UNSPECIFIED.into() };
    let socket = UdpSocket::bind((any, 0)).ok()?;
    socket.connect((network.hosts().take(2).last()?, DISCARD_PORT)).ok()?;
    Some(socket.local_addr().ok()?.ip()).filter(|own| network.contains(own))
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn only_an_address_inside_the_network_is_found() {
        assert_eq!(address_in("127.0.0.0/8".parse().unwrap()), Some(Ipv4Addr::LOCALHOST.into()));
        assert_eq!(address_in("127.9.0.0/16".parse().unwrap()), None);
    }
}
