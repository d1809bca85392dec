//! Finds out who asks. Cookies are never read, so no other site can act through a browser's session.

use std::sync::Arc;

use cuttle_accounts::{Accounts, User};
use cuttle_edge::Peer;
use http::request::Parts;
use http::{StatusCode, header};

use crate::refusal::Refusal;

pub async fn user(accounts: &Accounts, head: &Parts) -> Result<Arc<User>, Refusal> {
    let Some(peer) = head.extensions.get::<Peer>() else {
        return Err(Refusal::new(
            StatusCode::INTERNAL_SERVER_ERROR,
            "the request's address is unknown; report this",
        ));
    };
    let given = head.headers.get(header::AUTHORIZATION).and_then(|value| value.to_str().ok());
    let (scheme, secret) = given.and_then(|given| given.split_once(' ')).unwrap_or_default();
    if scheme.eq_ignore_ascii_case("bearer") {
        return Ok(accounts.check_token(&secret.trim().parse()?, peer.address).await?);
    }
    // Some clients try an empty name first, which is no guess.
    match basic(secret).filter(|(name, _)| scheme.eq_ignore_ascii_case("basic") && !name.is_empty()) {
        Some((name, password)) => Ok(accounts.check_password(&name, &password, peer.address).await?),
        None => Err(Refusal::new(
            StatusCode::UNAUTHORIZED,
            "nobody is signed in; give your user name, and your password or an app password",
        )),
    }
}

/// Windows may put a domain before the name, and sends Latin-1.
fn basic(encoded: &str) -> Option<(String, String)> {
    let bytes = data_encoding::BASE64.decode(encoded.trim().as_bytes()).ok()?;
    let text = String::from_utf8(bytes)
        .unwrap_or_else(|error| error.as_bytes().iter().copied().map(char::from).collect());
    let (name, password) = text.split_once(':')?;
    Some((name.rsplit('\\').next()?.into(), password.into()))
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn basic_credentials_are_read_as_each_client_writes_them() {
        let read = |bytes: &[u8]| basic(&data_encoding::BASE64.encode(bytes));
        let pair = |name: &str, password: &str| Some((name.to_owned(), password.to_owned()));
        assert_eq!(read(b"team:a:b\\c"), pair("team", "a:b\\c"));
        assert_eq!(read("team:café".as_bytes()), pair("team", "café"));
        assert_eq!(read(b"OFFICE\\team:caf\xe9"), pair("team", "café"));
        assert_eq!([read(b"team"), basic("!")], [None, None]);
    }
}
