//! Decodes `aws-chunked` bodies, signed or not, with a trailer or without. Performs no I/O.
//!
//! It holds one line at most, however large a chunk is: some SDKs send a whole object as one. So it gives
//! out data before that data's signature is checked, and the caller must commit nothing until
//! [`Decoder::finish`] has succeeded.

use std::mem;

use aws_lc_rs::digest::{Context, SHA256, digest};
use bytes::Bytes;
use data_encoding::HEXLOWER;
use s3s::{S3Error, S3Result, s3_error};

use crate::guard::ALGORITHM;
use crate::signature::{SigningKey, mismatch};

const LINE_BYTES_MAX: usize = 256;
/// A checksum and a signature, and the blank lines that clients put around them.
const TRAILER_LINES_MAX: usize = 8;
const EMPTY_SHA256: &str = "e3b0c44298fc1c149afbf4c8996fb92427ae41e4649b934ca495991b7852b855";

/// Each signature covers the one before it, back to the request's own.
pub struct Chain {
    pub key: SigningKey,
    /// The request's time and scope, on a line each.
    pub context: String,
    pub previous: String,
}

impl Chain {
    fn extend(&mut self, kind: &str, hashes: &str, signature: String) -> S3Result {
        let text = format!("{ALGORITHM}-{kind}\n{}\n{}\n{hashes}", self.context, self.previous);
        self.key.verify(&text, &signature)?;
        self.previous = signature;
        Ok(())
    }
}

pub struct Decoder {
    chain: Option<Chain>,
    state: State,
    line: Vec<u8>,
    /// The present chunk's signature, and the hash of its data so far.
    signed: Option<(String, Context)>,
    trailer: Option<(String, String)>,
    trailer_signature: Option<String>,
}

#[derive(Clone, Copy)]
enum State {
    Size,
    Data { left: u64 },
    DataEnd,
    Trailer { lines: usize },
}

impl Decoder {
    pub fn new(chain: Option<Chain>) -> Self {
        Self {
            chain,
            state: State::Size,
            line: Vec::new(),
            signed: None,
            trailer: None,
            trailer_signature: None,
        }
    }

    /// Takes from `input` up to the next piece of data. Returns `None` once `input` is used up.
    pub fn decode(&mut self, input: &mut Bytes) -> S3Result<Option<Bytes>> {
        while !input.is_empty() {
            if let State::Data { left } = self.state {
                let data = input.split_to(input.len().min(left.try_into().unwrap_or(usize::MAX)));
                if let Some((_, hash)) = &mut self.signed {
                    hash.update(&data);
                }
                let left = left - data.len() as u64;
                self.state = if left == 0 { State::DataEnd } else { State::Data { left } };
                return Ok(Some(data));
            }
            let end = input.iter().take(LINE_BYTES_MAX).position(|&byte| byte == b'\n');
            let length = end.map_or(input.len(), |end| end + 1);
            if self.line.len() + length > LINE_BYTES_MAX {
                return Err(malformed());
            }
            self.line.extend_from_slice(&input.split_to(length));
            if end.is_some() {
                self.end_line()?;
            }
        }
        Ok(None)
    }

    /// Called at the body's end. Returns the trailer's name and value.
    pub fn finish(mut self) -> S3Result<Option<(String, String)>> {
        if !matches!(self.state, State::Trailer { .. }) {
            return Err(s3_error!(IncompleteBody, "The body ended before its last chunk. Send it again."));
        }
        if !self.line.is_empty() {
            self.end_line()?;
        }
        if let (Some(chain), Some((name, value))) = (&mut self.chain, &self.trailer) {
            let hash = HEXLOWER.encode(digest(&SHA256, format!("{name}:{value}\n").as_bytes()).as_ref());
            chain.extend("TRAILER", &hash, self.trailer_signature.ok_or_else(mismatch)?)?;
        }
        Ok(self.trailer)
    }

    fn end_line(&mut self) -> S3Result {
        let line = mem::take(&mut self.line);
        let line = str::from_utf8(&line).map_err(|_| malformed())?.trim_end_matches(['\r', '\n']);
        self.state = match self.state {
            State::Size => self.begin_chunk(line)?,
            State::DataEnd if line.is_empty() => self.end_chunk().map(|()| State::Size)?,
            State::Trailer { lines } if lines < TRAILER_LINES_MAX => {
                self.take_trailer(line)?;
                State::Trailer { lines: lines + 1 }
            }
            _ => return Err(malformed()),
        };
        Ok(())
    }

    fn begin_chunk(&mut self, line: &str) -> S3Result<State> {
        let (size, extension) = line.split_once(';').unwrap_or((line, ""));
        let left = u64::from_str_radix(size, 16).map_err(|_| malformed())?;
        if self.chain.is_some() {
            let signature = extension.strip_prefix("chunk-signature=").ok_or_else(mismatch)?;
            self.signed = Some((signature.into(), Context::new(&SHA256)));
        }
        if left > 0 {
            return Ok(State::Data { left });
        }
        self.end_chunk().map(|()| State::Trailer { lines: 0 })
    }

    fn end_chunk(&mut self) -> S3Result {
        let (Some(chain), Some((signature, hash))) = (&mut self.chain, self.signed.take()) else {
            return Ok(());
        };
        let hashes = format!("{EMPTY_SHA256}\n{}", HEXLOWER.encode(hash.finish().as_ref()));
        chain.extend("PAYLOAD", &hashes, signature)
    }

    fn take_trailer(&mut self, line: &str) -> S3Result {
        if line.is_empty() {
            return Ok(());
        }
        let (name, value) = line.split_once(':').ok_or_else(malformed)?;
        let (name, value) = (name.to_ascii_lowercase(), value.trim().to_owned());
        let repeated = match name.as_str() {
            "x-amz-trailer-signature" => self.trailer_signature.replace(value).is_some(),
            _ => self.trailer.replace((name, value)).is_some(),
        };
        if repeated { Err(malformed()) } else { Ok(()) }
    }
}

fn malformed() -> S3Error {
    s3_error!(InvalidRequest, "The body is not valid aws-chunked encoding. Check the sizes of its chunks.")
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::errors::code;
    use crate::guard::Credential;

    type Trailer = Option<(String, String)>;

    /// Decodes `body` as it would arrive in pieces of `step` bytes.
    fn decode(chain: Option<Chain>, body: &str, step: usize) -> S3Result<(Vec<u8>, Trailer)> {
        let (mut decoder, mut data) = (Decoder::new(chain), Vec::new());
        for piece in body.as_bytes().chunks(step) {
            let mut piece = Bytes::copy_from_slice(piece);
            while let Some(more) = decoder.decode(&mut piece)? {
                data.extend(more);
            }
        }
        Ok((data, decoder.finish()?))
    }

    /// The key and signatures are those of the example in Amazon's reference for signed trailers.
    fn example() -> (Option<Chain>, String) {
        let credential = Credential::parse("K/20130524/us-east-1/s3/aws4_request").unwrap();
        let chain = Chain {
            key: SigningKey::new("wJalrXUtnFEMI/K7MDENG/bPxRfiCYEXAMPLEKEY", &credential),
            context: format!("20130524T000000Z\n{}", credential.scope),
            previous: "106e2a8a18243abcf37539882f36619c00e2dfc72633413f02d3b74544bfeb8e".into(),
        };
        let body = format!(
            "10000;chunk-signature=b474d8862b1487a5145d686f57f013e54db672cee1c953b3010fb58501ef5aa2\r\n{}\r\n\
             400;chunk-signature=1c1344b170168f8e65b41376b44b20fe354e373826ccbbe2c1d40a8cae51e5c7\r\n{}\r\n\
             0;chunk-signature=2ca2aba2005185cf7159c6277faf83795951dd77a3a99e6e65d5c9f85863f992\r\n\
             x-amz-checksum-crc32c:sOO8/Q==\r\n\
             x-amz-trailer-signature:d81f82fc3505edab99d459891051a732e8730629a2e4a59689829ca17fe2e435\r\n\r\n",
            "a".repeat(65536),
            "a".repeat(1024)
        );
        (Some(chain), body)
    }

    #[test]
    fn a_signed_body_decodes_however_it_is_cut() {
        for step in [1, 7, 100, 1 << 20] {
            let (chain, body) = example();
            let (data, trailer) = decode(chain, &body, step).unwrap();
            assert_eq!(data, vec![b'a'; 66560]);
            assert_eq!(trailer, Some(("x-amz-checksum-crc32c".into(), "sOO8/Q==".into())));
        }
    }

    #[test]
    fn any_change_to_a_signed_body_is_caught() {
        for (from, to) in [
            ("aa\r\n400", "ab\r\n400"),
            ("=2ca2", "=3ca2"),
            ("sOO8/Q==", "AAAAAA=="),
            (":d81f", ":e81f"),
            ("400;chunk-signature", "400;other"),
        ] {
            let (chain, body) = example();
            assert_eq!(code(decode(chain, &body.replace(from, to), 999)), "SignatureDoesNotMatch", "{from}");
        }
        let (chain, body) = example();
        let unsigned_trailer = body.split("x-amz-trailer-signature").next().unwrap();
        assert_eq!(code(decode(chain, unsigned_trailer, 999)), "SignatureDoesNotMatch");
    }

    #[test]
    fn broken_framing_is_an_error() {
        assert_eq!(decode(None, "2\r\nab\r\n0\r\na:b\n\r\n\r\n", 3).unwrap().0, b"ab");
        for (body, expected) in [
            ("", "IncompleteBody"),
            ("2\r\nab\r\n", "IncompleteBody"),
            ("ffffffffffffffff\r\nab", "IncompleteBody"),
            ("1ffffffffffffffff\r\n", "InvalidRequest"),
            ("2\r\nabc\r\n0\r\n\r\n", "InvalidRequest"),
            ("0\r\n\r\n2\r\nab\r\n", "InvalidRequest"),
            ("0\r\na:b\r\nc:d\r\n", "InvalidRequest"),
            (&"0".repeat(300), "InvalidRequest"),
            (&format!("0{}", "\r\n".repeat(20)), "InvalidRequest"),
        ] {
            assert_eq!(code(decode(None, body, 5)), expected, "{body:?}");
        }
    }

    #[test]
    fn a_huge_chunk_is_passed_on_as_it_comes() {
        let mut input = Bytes::from("140000000\r\nstart");
        assert_eq!(Decoder::new(None).decode(&mut input).unwrap().unwrap(), "start");
    }
}
