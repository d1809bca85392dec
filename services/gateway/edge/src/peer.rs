//! Who sent a request.

use std::net::{IpAddr, SocketAddr};

use http::HeaderMap;
use ipnet::IpNet;

/// In the extensions of every request.
#[derive(Clone, Copy, Debug, Eq, PartialEq)]
pub struct Peer {
    pub address: IpAddr,
    /// Whether the user's own connection has TLS.
    pub secure: bool,
}

impl Peer {
    /// Follows `X-Forwarded-For` from its end, for as long as a trusted proxy wrote it.
    pub(crate) fn behind(mut self, proxies: &[IpNet], headers: &HeaderMap) -> Self {
        let is_proxy = |address: IpAddr| proxies.iter().any(|range| range.contains(&address));
        if !is_proxy(self.address) {
            return self;
        }
        if let Some(scheme) = headers.get("x-forwarded-proto") {
            self.secure = scheme == "https";
        }
        let lines = headers.get_all("x-forwarded-for").iter().rev();
        for hop in lines.flat_map(|line| line.to_str().unwrap_or_default().rsplit(',')).map(str::trim) {
            let Ok(address) = hop.parse().or_else(|_| hop.parse().map(|hop: SocketAddr| hop.ip())) else {
                break;
            };
            self.address = IpAddr::to_canonical(&address);
            if !is_proxy(self.address) {
                break;
            }
        }
        self
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn only_a_trusted_proxy_may_name_another_sender() {
        let cases = [
            ("a stranger", "192.0.2.1", "198.51.100.7", "192.0.2.1", false),
            ("a proxy", "10.0.0.1", "198.51.100.7", "198.51.100.7", true),
            ("a claim before the proxy's", "10.0.0.1", "10.1.1.1, 198.51.100.7", "198.51.100.7", true),
            ("two proxies", "10.0.0.1", "198.51.100.7:443, 10.0.0.2", "198.51.100.7", true),
            ("no address", "10.0.0.1", "198.51.100.7, unknown", "10.0.0.1", true),
        ];
        for (name, socket, forwarded, address, secure) in cases {
            let mut headers = HeaderMap::new();
            headers.insert("x-forwarded-for", forwarded.parse().unwrap());
            headers.insert("x-forwarded-proto", "https".parse().unwrap());
            let peer = Peer { address: socket.parse().unwrap(), secure: false };
            let found = peer.behind(&["10.0.0.0/8".parse().unwrap()], &headers);
            assert_eq!(found, Peer { address: address.parse().unwrap(), secure }, "{name}");
        }
    }
}
