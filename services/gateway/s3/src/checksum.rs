//! ETags and the five checksums: of a body as it passes, and of an object from those of its parts.

use aws_lc_rs::digest::{Context, SHA1_FOR_LEGACY_USE_ONLY, SHA256};
use crc_fast::CrcAlgorithm;
use cuttle_buckets::{Checksum, Digest};
use data_encoding::{BASE64, HEXLOWER};
use http::{HeaderMap, StatusCode};
use md5::{Digest as _, Md5};
use s3s::dto::ChecksumType;
use s3s::{S3Error, S3Result, s3_error};

use crate::errors::custom;
use crate::headers::Headers;

#[derive(Clone, Copy, Debug, Eq, PartialEq)]
pub enum Algorithm {
    Crc32,
    Crc32c,
    Crc64Nvme,
    Sha1,
    Sha256,
}

impl Algorithm {
    pub const ALL: [Self; 5] = [Self::Crc32, Self::Crc32c, Self::Crc64Nvme, Self::Sha1, Self::Sha256];

    pub fn name(self) -> &'static str {
        ["CRC32", "CRC32C", "CRC64NVME", "SHA1", "SHA256"][self as usize]
    }

    pub fn header(self) -> &'static str {
        match self {
            Self::Crc32 => "x-amz-checksum-crc32",
            Self::Crc32c => "x-amz-checksum-crc32c",
            Self::Crc64Nvme => "x-amz-checksum-crc64nvme",
            Self::Sha1 => "x-amz-checksum-sha1",
            Self::Sha256 => "x-amz-checksum-sha256",
        }
    }

    fn bytes(self) -> usize {
        [4, 4, 8, 20, 32][self as usize]
    }

    pub fn is_crc(self) -> bool {
        self.crc().is_some()
    }

    fn crc(self) -> Option<CrcAlgorithm> {
        match self {
            Self::Crc32 => Some(CrcAlgorithm::Crc32IsoHdlc),
            Self::Crc32c => Some(CrcAlgorithm::Crc32Iscsi),
            Self::Crc64Nvme => Some(CrcAlgorithm::Crc64Nvme),
            Self::Sha1 | Self::Sha256 => None,
        }
    }

    pub fn of(checksum: &Checksum) -> Option<Self> {
        Self::named(&checksum.algorithm).ok()
    }

    fn named(name: &str) -> S3Result<Self> {
        Self::ALL
            .into_iter()
            .find(|algorithm| algorithm.name().eq_ignore_ascii_case(name))
            .ok_or_else(unknown)
    }

    /// The one that a request chooses by name.
    pub fn chosen(headers: &HeaderMap) -> S3Result<Option<Self>> {
        let name =
            headers.text("x-amz-checksum-algorithm")?.or(headers.text("x-amz-sdk-checksum-algorithm")?);
        name.map(Self::named).transpose()
    }

    /// The checksum that a request gives in a header.
    pub fn given(headers: &HeaderMap) -> S3Result<Option<(Self, &str)>> {
        let mut given = None;
        for algorithm in Self::ALL {
            if let Some(value) = headers.text(algorithm.header())?
                && given.replace((algorithm, value)).is_some()
            {
                return Err(several());
            }
        }
        Ok(given)
    }

    fn decode(self, value: &str) -> S3Result<Vec<u8>> {
        BASE64.decode(value.as_bytes()).ok().filter(|bytes| bytes.len() == self.bytes()).ok_or_else(|| {
            s3_error!(InvalidRequest, "{} must be {} bytes in base64.", self.header(), self.bytes())
        })
    }

    fn crc_bytes(self, crc: u64) -> Vec<u8> {
        crc.to_be_bytes()[8 - self.bytes()..].into()
    }

    pub fn checksum(self, value: String, is_composite: bool) -> Checksum {
        Checksum { algorithm: self.name().into(), value, is_composite }
    }

    pub fn mismatch(self) -> S3Error {
        s3_error!(BadDigest, "The data does not match its {} checksum. Send it again.", self.name())
    }

    /// An object's checksum, from each part's checksum and size.
    pub fn combine(self, is_composite: bool, parts: &[(&str, u64)]) -> S3Result<Checksum> {
        let (mut of_sums, mut of_data) = (Hasher::new(self), 0);
        for &(value, size) in parts {
            let bytes = self.decode(value)?;
            match self.crc().filter(|_| !is_composite) {
                Some(crc) => {
                    let part = bytes.iter().fold(0, |sum, &byte| sum << 8 | u64::from(byte));
                    of_data = crc_fast::checksum_combine(crc, of_data, part, size);
                }
                None => of_sums.update(&bytes),
            }
        }
        Ok(match self.is_crc() && !is_composite {
            true => self.checksum(BASE64.encode(&self.crc_bytes(of_data)), false),
            false => self.checksum(format!("{}-{}", BASE64.encode(&of_sums.finish()), parts.len()), true),
        })
    }
}

fn unknown() -> S3Error {
    s3_error!(NotImplemented, "Use one of the checksums CRC32, CRC32C, CRC64NVME, SHA1 and SHA256.")
}

fn several() -> S3Error {
    s3_error!(InvalidRequest, "Give one checksum, of the algorithm that the request names.")
}

struct Hasher {
    algorithm: Algorithm,
    state: State,
}

enum State {
    Crc(Box<crc_fast::Digest>),
    Sha(Context),
}

impl Hasher {
    fn new(algorithm: Algorithm) -> Self {
        let state = match algorithm.crc() {
            Some(crc) => State::Crc(Box::new(crc_fast::Digest::new(crc))),
            None if algorithm == Algorithm::Sha1 => State::Sha(Context::new(&SHA1_FOR_LEGACY_USE_ONLY)),
            None => State::Sha(Context::new(&SHA256)),
        };
        Self { algorithm, state }
    }

    fn update(&mut self, data: &[u8]) {
        match &mut self.state {
            State::Crc(crc) => crc.update(data),
            State::Sha(sha) => sha.update(data),
        }
    }

    fn finish(self) -> Vec<u8> {
        match self.state {
            State::Crc(crc) => self.algorithm.crc_bytes(crc_fast::Digest::finalize(&crc)),
            State::Sha(sha) => sha.finish().as_ref().into(),
        }
    }
}

/// Sums data, and compares the sums with those that the request gave.
#[derive(Default)]
pub struct Sums {
    md5: Md5,
    expected_md5: Option<Vec<u8>>,
    /// One for each algorithm, however many purposes it has.
    hashers: Vec<Hasher>,
    stored: Option<Algorithm>,
    /// The SHA-256 that the request's signature covers.
    signed: Option<Vec<u8>>,
    /// The value is `None` until the trailer brings it.
    expected: Option<(Algorithm, Option<Vec<u8>>)>,
}

impl Sums {
    /// For a request whose checksum headers speak of something other than its body.
    pub fn expecting_md5(headers: &HeaderMap) -> S3Result<Self> {
        let decode = |text: &str| {
            let md5 = BASE64.decode(text.as_bytes()).ok().filter(|md5| md5.len() == 16);
            md5.ok_or_else(|| s3_error!(InvalidDigest, "Content-MD5 must be 16 bytes in base64."))
        };
        Ok(Self { expected_md5: headers.text("content-md5")?.map(decode).transpose()?, ..Self::default() })
    }

    pub fn expecting(headers: &HeaderMap) -> S3Result<Self> {
        let mut sums = Self::expecting_md5(headers)?;
        sums.expected = match (Algorithm::given(headers)?, headers.text("x-amz-trailer")?) {
            (Some(_), Some(_)) => return Err(several()),
            (Some((algorithm, value)), None) => Some((algorithm, Some(algorithm.decode(value)?))),
            (None, Some(name)) => {
                let mut all = Algorithm::ALL.into_iter();
                Some((all.find(|one| one.header().eq_ignore_ascii_case(name)).ok_or_else(unknown)?, None))
            }
            (None, None) => None,
        };
        let (expected, chosen) =
            (sums.expected.as_ref().map(|expected| expected.0), Algorithm::chosen(headers)?);
        if expected.zip(chosen).is_some_and(|(expected, chosen)| expected != chosen) {
            return Err(several());
        }
        Ok(sums.storing(expected.or(chosen)))
    }

    /// Makes this the checksum that is stored. One that is expected is still verified.
    pub fn storing(mut self, algorithm: Option<Algorithm>) -> Self {
        self.stored = algorithm.or(self.stored);
        self.computing(algorithm)
    }

    pub fn signed(mut self, sha256: Option<Vec<u8>>) -> Self {
        self.signed = sha256;
        let algorithm = self.signed.as_ref().map(|_| Algorithm::Sha256);
        self.computing(algorithm)
    }

    fn computing(mut self, algorithm: Option<Algorithm>) -> Self {
        let is_new = |algorithm: &Algorithm| self.hashers.iter().all(|hasher| hasher.algorithm != *algorithm);
        let hasher = algorithm.filter(is_new).map(Hasher::new);
        self.hashers.extend(hasher);
        self
    }

    /// An object for which none was chosen gets the checksum that S3 would give it.
    pub fn or_default(self) -> Self {
        let algorithm = self.stored.is_none().then_some(Algorithm::Crc64Nvme);
        self.storing(algorithm)
    }

    pub fn update(&mut self, data: &[u8]) {
        self.md5.update(data);
        self.hashers.iter_mut().for_each(|hasher| hasher.update(data));
    }

    pub fn finish(self, trailer: Option<(&str, &str)>) -> S3Result<Digest> {
        let expected = match (self.expected, trailer) {
            (None, None) => None,
            (Some((algorithm, Some(value))), None) => Some((algorithm, value)),
            (Some((algorithm, None)), Some((name, value))) if name == algorithm.header() => {
                Some((algorithm, algorithm.decode(value)?))
            }
            _ => {
                let message = "End the body with the one trailer that x-amz-trailer names.";
                return Err(custom("MalformedTrailerError", StatusCode::BAD_REQUEST, message));
            }
        };
        let found: Vec<_> =
            self.hashers.into_iter().map(|hasher| (hasher.algorithm, hasher.finish())).collect();
        if self.signed.is_some_and(|signed| !found.contains(&(Algorithm::Sha256, signed))) {
            let message = "The body does not match x-amz-content-sha256. Send it again.";
            return Err(custom("XAmzContentSHA256Mismatch", StatusCode::BAD_REQUEST, message));
        }
        let md5 = self.md5.finalize();
        if self.expected_md5.is_some_and(|expected| expected != md5[..]) {
            return Err(s3_error!(BadDigest, "The data does not match Content-MD5. Send it again."));
        }
        if let Some((algorithm, _)) = expected.filter(|expected| !found.contains(expected)) {
            return Err(algorithm.mismatch());
        }
        let stored = found.iter().find(|(algorithm, _)| Some(*algorithm) == self.stored);
        let checksum = stored.map(|(algorithm, value)| algorithm.checksum(BASE64.encode(value), false));
        Ok(Digest { etag: HEXLOWER.encode(&md5), checksum })
    }
}

/// The MD5 of the parts' MD5s, and their number.
pub fn multipart_etag<'a>(parts: impl ExactSizeIterator<Item = &'a str>) -> String {
    let (count, mut md5) = (parts.len(), Md5::new());
    for etag in parts {
        md5.update(HEXLOWER.decode(etag.as_bytes()).unwrap_or_else(|_| etag.into()));
    }
    format!("{}-{count}", HEXLOWER.encode(&md5.finalize()))
}

pub fn type_name(checksum: &Checksum) -> &'static str {
    if checksum.is_composite { ChecksumType::COMPOSITE } else { ChecksumType::FULL_OBJECT }
}

pub fn type_of(checksum: &Option<Checksum>) -> Option<ChecksumType> {
    checksum.as_ref().map(|checksum| ChecksumType::from_static(type_name(checksum)))
}

pub fn put_value(headers: &mut HeaderMap, checksum: &Option<Checksum>) {
    if let Some(checksum) = checksum
        && let Some(algorithm) = Algorithm::of(checksum)
    {
        headers.put(algorithm.header(), &checksum.value);
    }
}

pub fn put_type(headers: &mut HeaderMap, checksum: &Option<Checksum>) {
    if let Some(checksum) = checksum {
        headers.put("x-amz-checksum-type", type_name(checksum));
    }
}

/// Sets the right one of the five fields that each of s3s's types has for a checksum.
macro_rules! with_checksum {
    ($checksum:expr, $value:expr) => {{
        use $crate::checksum::Algorithm;
        let mut value = $value;
        if let Some(checksum) = $checksum
            && let Some(algorithm) = Algorithm::of(checksum)
        {
            *match algorithm {
                Algorithm::Crc32 => &mut value.checksum_crc32,
                Algorithm::Crc32c => &mut value.checksum_crc32c,
                Algorithm::Crc64Nvme => &mut value.checksum_crc64nvme,
                Algorithm::Sha1 => &mut value.checksum_sha1,
                Algorithm::Sha256 => &mut value.checksum_sha256,
            } = Some(checksum.value.clone());
        }
        value
    }};
}
pub(crate) use with_checksum;

#[cfg(test)]
mod tests {
    use super::*;
    use crate::errors::code;
    use crate::headers::of;

    fn sum(mut sums: Sums, data: &str) -> S3Result<Digest> {
        sums.update(data.as_bytes());
        sums.finish(None)
    }

    fn value(algorithm: Algorithm, data: &str) -> String {
        sum(Sums::default().storing(Some(algorithm)), data).unwrap().checksum.unwrap().value
    }

    #[test]
    fn each_algorithm_gives_its_published_check_value_and_refuses_other_data() {
        for (algorithm, hex) in Algorithm::ALL.into_iter().zip([
            "cbf43926",
            "e3069283",
            "ae8b14860a799888",
            "f7c3bc1d808e04732adf679965ccc34ca7ae3441",
            "15e2b0d3c33891ebb0f1ef609ec419420c20e320ce94c65fbc8c3312448eb225",
        ]) {
            let expected = BASE64.encode(&HEXLOWER.decode(hex.as_bytes()).unwrap());
            let sums = || Sums::expecting(&of(&[(algorithm.header(), &expected)])).unwrap();
            let digest = sum(sums(), "123456789").unwrap();
            assert_eq!(digest.etag, "25f9e794323b453885f5181f1b624d0b");
            assert_eq!(digest.checksum.unwrap().value, expected);
            assert_eq!(code(sum(sums(), "123456780")), "BadDigest");
            assert_eq!(code(sum(sums().storing(Some(Algorithm::Sha1)), "123456780")), "BadDigest");
        }
    }

    #[test]
    fn one_sha256_serves_the_signature_and_the_checksum() {
        let expected = value(Algorithm::Sha256, "abc");
        let signed = BASE64.decode(expected.as_bytes()).ok();
        let sums =
            Sums::expecting(&of(&[(Algorithm::Sha256.header(), &expected)])).unwrap().signed(signed.clone());
        assert_eq!(sums.hashers.len(), 1);
        assert_eq!(sum(sums, "abc").unwrap().checksum.unwrap().value, expected);
        let unasked = sum(Sums::default().or_default().signed(signed), "abc").unwrap();
        assert_eq!(unasked.checksum.unwrap().algorithm, "CRC64NVME");
    }

    #[test]
    fn the_crcs_of_parts_combine_into_that_of_the_whole() {
        for algorithm in Algorithm::ALL.into_iter().filter(|algorithm| algorithm.is_crc()) {
            let parts = ["1234", "56789", ""].map(|part| (value(algorithm, part), part.len() as u64));
            let parts: Vec<_> = parts.iter().map(|(value, size)| (value.as_str(), *size)).collect();
            assert_eq!(algorithm.combine(false, &parts).unwrap().value, value(algorithm, "123456789"));
        }
    }

    #[test]
    fn a_checksum_that_cannot_be_verified_is_refused() {
        let crc32 = ("x-amz-checksum-crc32", "AAAAAA==");
        for (headers, expected) in [
            (vec![("content-md5", "AAAA")], "InvalidDigest"),
            (vec![("x-amz-checksum-sha1", "AAAAAA==")], "InvalidRequest"),
            (vec![crc32, ("x-amz-checksum-crc32c", "AAAAAA==")], "InvalidRequest"),
            (vec![crc32, ("x-amz-sdk-checksum-algorithm", "SHA1")], "InvalidRequest"),
            (vec![("x-amz-trailer", "x-amz-checksum-sha512")], "NotImplemented"),
        ] {
            assert_eq!(code(Sums::expecting(&of(&headers))), expected, "{headers:?}");
        }
    }
}
