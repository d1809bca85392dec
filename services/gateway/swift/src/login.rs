//! Auth v1. Tokens are the auth service's, so any gateway takes them, and they end with the account.

use std::sync::Arc;

use cuttle_accounts::{Accounts, TOKEN_LIFETIME, User};
use cuttle_edge::Peer;
use http::request::Parts;
use http::uri::Authority;
use http::{HeaderMap, StatusCode};

use crate::Swift;
use crate::address::{ACCOUNT_PREFIX, ROOT};
use crate::refusal::{Refusal, Result};
use crate::wire::{Answer, Headers, empty};

pub async fn sign_in(swift: &Swift, head: &Parts, peer: Peer) -> Answer {
    let name = either(&head.headers, "x-auth-user", "x-storage-user")?;
    let (Some(name), Some(key)) = (name, either(&head.headers, "x-auth-key", "x-storage-pass")?) else {
        return Err(Refusal::new(
            StatusCode::UNAUTHORIZED,
            "nobody is named; give X-Auth-User and X-Auth-Key",
        ));
    };
    let host = head.headers.text("host")?.and_then(|host| host.parse::<Authority>().ok());
    let host = host.ok_or_else(|| Refusal::bad("the storage URL needs this gateway's name; send Host"))?;
    let (token, user) = swift.accounts.login_swift(name, key, peer.address).await?;

    let mut response = empty(StatusCode::OK);
    let (headers, scheme) = (response.headers_mut(), if peer.secure { "https" } else { "http" });
    headers.put("x-storage-url", format!("{scheme}://{host}{ROOT}/{ACCOUNT_PREFIX}{}", user.name));
    headers.put("x-auth-token", token);
    headers.put("x-storage-token", token);
    headers.put("x-auth-token-expires", TOKEN_LIFETIME.as_secs());
    headers.put("cache-control", "no-store");
    Ok(response)
}

/// `None` without a token. A bad one is refused even where none is needed, so that the client renews it.
pub async fn user(accounts: &Accounts, headers: &HeaderMap, peer: Peer) -> Result<Option<Arc<User>>> {
    let Some(token) = either(headers, "x-auth-token", "x-storage-token")? else { return Ok(None) };
    Ok(Some(accounts.check_swift_token(&token.parse()?, peer.address).await?))
}

fn either<'a>(headers: &'a HeaderMap, name: &str, older_name: &str) -> Result<Option<&'a str>> {
    Ok(headers.text(name)?.or(headers.text(older_name)?))
}
