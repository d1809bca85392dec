//! What a URL names. A name is taken as it is written: `//`, `..` and a trailing slash are part of it.

use std::collections::BTreeMap;

use http::StatusCode;

use crate::refusal::{Refusal, Result};
use crate::wire::decode;

pub const ROOT: &str = "/swift/v1";
/// Before a user's name, it makes that of their account.
pub const ACCOUNT_PREFIX: &str = "AUTH_";
const PARAMETERS_MAX: usize = 64;

#[derive(Debug, PartialEq)]
pub struct Address {
    /// The name of the account's user.
    pub user: String,
    pub place: Place,
}

/// An object, or without a key a container, or without either the account.
#[derive(Clone, Debug, Default, PartialEq)]
pub struct Place {
    pub container: String,
    pub key: String,
}

pub struct Query(BTreeMap<String, String>);

impl Address {
    pub fn parse(path: &str) -> Result<Self> {
        let path = decode(path)?;
        let rest =
            path.strip_prefix(ROOT).and_then(|rest| rest.strip_prefix('/')?.strip_prefix(ACCOUNT_PREFIX));
        let Some(rest) = rest else {
            let message =
                format!("nothing is here; GET /auth/v1.0, and then use {ROOT}/{ACCOUNT_PREFIX}USER");
            return Err(Refusal::new(StatusCode::NOT_FOUND, message));
        };
        let (user, rest) = rest.split_once('/').unwrap_or((rest, ""));
        if rest.starts_with('/') {
            return Err(Refusal::bad("the container's name is empty; remove a slash"));
        }
        Ok(Self { user: user.into(), place: Place::split(rest) })
    }
}

impl Place {
    /// Reads `CONTAINER/OBJECT`, already decoded. It may start with a slash.
    pub fn split(path: &str) -> Self {
        let path = path.strip_prefix('/').unwrap_or(path);
        let (container, key) = path.split_once('/').unwrap_or((path, ""));
        Self { container: container.into(), key: key.into() }
    }

    /// Like [`Self::split`], where only an object will do. `what` says where the path was given.
    pub fn object(path: &str, what: &str) -> Result<Self> {
        Some(Self::split(path))
            .filter(|place| !place.container.is_empty() && !place.key.is_empty())
            .ok_or_else(|| Refusal::bad(format!("{what} names no object; give it as CONTAINER/OBJECT")))
    }

    pub fn path(&self) -> String {
        format!("{}/{}", self.container, self.key)
    }
}

impl Query {
    pub fn parse(query: Option<&str>) -> Result<Self> {
        let mut parameters = BTreeMap::new();
        for pair in query.unwrap_or("").replace('+', " ").split('&').filter(|pair| !pair.is_empty()) {
            let (name, value) = pair.split_once('=').unwrap_or((pair, ""));
            parameters.insert(decode(name)?, decode(value)?);
            if parameters.len() > PARAMETERS_MAX {
                return Err(Refusal::bad(format!(
                    "the query is too long; give {PARAMETERS_MAX} parameters at most"
                )));
            }
        }
        Ok(Self(parameters))
    }

    pub fn has(&self, name: &str) -> bool {
        self.0.contains_key(name)
    }

    pub fn get(&self, name: &str) -> Option<&str> {
        self.0.get(name).map(String::as_str)
    }

    /// Empty if it is not given.
    pub fn text(&self, name: &str) -> &str {
        self.get(name).unwrap_or("")
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_path_names_an_account_a_container_or_an_object_exactly() {
        for (path, expected) in [
            ("/swift/v1/AUTH_a/", Ok(("", ""))),
            ("/swift/v1/AUTH_a/c/", Ok(("c", ""))),
            ("/swift/v1/AUTH_a/c%20d//x/../%C3%A9+%2B/", Ok(("c d", "/x/../é++/"))),
            ("/swift/v1/AUTH_a//c", Err(400)),
            ("/swift/v1/AUTH_a/c/%FF", Err(412)),
            ("/swift/v1/AUTH_a/c/%00", Err(412)),
            ("/swift/v1/c/o", Err(404)),
            ("/auth/v3/auth/tokens", Err(404)),
        ] {
            let expected = expected.map(|(container, key)| Address {
                user: "a".into(),
                place: Place { container: container.into(), key: key.into() },
            });
            assert_eq!(Address::parse(path).map_err(|refusal| refusal.status.as_u16()), expected, "{path}");
        }
    }
}
