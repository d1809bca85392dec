//! Tokens, keys and passwords that are drawn at random. None shows in a debug message.

use std::fmt;
use std::str::FromStr;
use std::time::Duration;

use data_encoding::HEXLOWER_PERMISSIVE;
use rand::Rng;
use rand::distr::{Alphanumeric, SampleString};

use crate::AccountError;

/// From the login.
pub const TOKEN_LIFETIME: Duration = Duration::from_secs(24 * 3600);

/// Stands for one login. Written as 32 hexadecimal digits.
#[derive(Clone, Copy, Eq, Hash, PartialEq)]
pub struct Token(pub [u8; 16]);

#[derive(Clone, Eq, PartialEq)]
pub struct S3Key {
    /// 16 to 128 letters and digits.
    pub access_key: String,
    /// 16 to 128 printable ASCII characters.
    pub secret_key: String,
}

/// 24 letters and digits.
pub fn generate_password() -> String {
    Alphanumeric.sample_string(&mut rand::rng(), 24)
}

impl S3Key {
    /// A new pair, which no account has yet.
    pub fn generate() -> Self {
        let mut rng = rand::rng();
        let access_key =
            format!("CK{}", &data_encoding::BASE32_NOPAD.encode(&rng.random::<[u8; 15]>())[..18]);
        Self { access_key, secret_key: Alphanumeric.sample_string(&mut rng, 40) }
    }
}

impl fmt::Display for Token {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        HEXLOWER_PERMISSIVE.encode_display(&self.0).fmt(f)
    }
}

impl FromStr for Token {
    type Err = AccountError;

    fn from_str(text: &str) -> Result<Self, AccountError> {
        let bytes = HEXLOWER_PERMISSIVE.decode(text.as_bytes()).ok().and_then(|bytes| bytes.try_into().ok());
        bytes.map(Self).ok_or(AccountError::BadToken)
    }
}

impl fmt::Debug for Token {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_tuple("Token").finish_non_exhaustive()
    }
}

impl fmt::Debug for S3Key {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("S3Key").field("access_key", &self.access_key).finish_non_exhaustive()
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_token_is_exactly_32_hexadecimal_digits() {
        let token = Token(rand::random());
        assert_eq!(token.to_string().parse(), Ok(token));
        for text in ["", "00", &"0".repeat(34), &"g".repeat(32), &"é".repeat(16)] {
            assert_eq!(text.parse::<Token>(), Err(AccountError::BadToken), "{text}");
        }
    }
}
