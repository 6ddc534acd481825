//! Opens a PKCS #12 file in DER or in BER.
//!
//! BouncyCastle writes BER, and so do the usual ACME clients on Windows. p12-keystore reads only DER, so such a file
//! is encoded anew: with definite lengths, and with each string in one piece.

use p12_keystore::{Pkcs12Archive, error::Error};
use x509_parser::asn1_rs::{Any, FromBer};

/// A real file nests about a dozen values deep.
const MAX_DEPTH: usize = 32;
const CONSTRUCTED: u8 = 0x20;
/// Announces a tag number in further bytes, which PKCS #12 never needs.
const LONG_TAG: u8 = 0x1f;
const OCTET_STRING: u8 = 0x04;
const OBJECT_IDENTIFIER: u8 = 0x06;
const SEQUENCE: u8 = 0x30;
const TAGGED_0: u8 = 0xa0;
/// The content type 1.2.840.113549.1.7.1, whose octet string holds further ASN.1.
const DATA: &[u8] = &[0x2a, 0x86, 0x48, 0x86, 0xf7, 0x0d, 1, 7, 1];

pub fn open(file: &[u8], password: &str) -> Result<Pkcs12Archive, Error> {
    let Some(pfx) = parse(file, 0).and_then(|values| values.into_iter().next()) else {
        return Pkcs12Archive::from_pkcs12(file, password);
    };
    // The MAC covers the contents as they were written, so the first try leaves those alone and checks it.
    let error = match Pkcs12Archive::from_pkcs12(&pfx.to_der(), password) {
        Ok(archive) => return Ok(archive),
        Err(error) => error,
    };
    // The crate tries two spellings of an empty password, and reports only how the first one failed.
    let may_be_ber = matches!(error, Error::DerError(_)) || matches!(error, Error::MacError(_)) && password.is_empty();
    let retried = may_be_ber.then(|| with_contents_in_der(pfx)).flatten();
    retried.and_then(|der| Pkcs12Archive::from_pkcs12(&der, password).ok()).ok_or(error)
}

/// The file without its MAC, which would no longer fit. None if the contents are damaged, or were in DER already.
pub fn with_contents_in_der(mut pfx: Value) -> Option<Vec<u8>> {
    let Value::Constructed(_, members) = &mut pfx else { return None };
    members.truncate(2);
    let before = pfx.to_der();
    pfx.encode_contents(0)?;
    Some(pfx.to_der()).filter(|after| *after != before)
}

/// Each kind holds its identifier byte first.
pub enum Value {
    Primitive(u8, Vec<u8>),
    Constructed(u8, Vec<Value>),
}

pub fn parse(mut bytes: &[u8], depth: usize) -> Option<Vec<Value>> {
    let mut values = Vec::new();
    while let Some(&identifier) = bytes.first() {
        let (rest, any) =
            Any::from_ber(bytes).ok().filter(|_| depth < MAX_DEPTH && identifier & LONG_TAG != LONG_TAG)?;
        // Encrypted content is an octet string under the tag [0], and follows the sequence that names its cipher.
        let is_encrypted_content = identifier == TAGGED_0
            && matches!(values[..], [Value::Primitive(OBJECT_IDENTIFIER, _), Value::Constructed(SEQUENCE, _)]);
        values.push(if identifier & CONSTRUCTED == 0 {
            Value::Primitive(identifier, any.data.into())
        } else if identifier == OCTET_STRING | CONSTRUCTED || is_encrypted_content {
            Value::Primitive(identifier & !CONSTRUCTED, joined(parse(any.data, depth + 1)?)?)
        } else {
            Value::Constructed(identifier, parse(any.data, depth + 1)?)
        });
        bytes = rest;
    }
    Some(values)
}

fn joined(pieces: Vec<Value>) -> Option<Vec<u8>> {
    let mut whole = Vec::new();
    for piece in pieces {
        let Value::Primitive(OCTET_STRING, bytes) = piece else { return None };
        whole.extend(bytes);
    }
    Some(whole)
}

impl Value {
    /// Encodes anew the ASN.1 that lies within the octet string of each content of the type [`DATA`].
    fn encode_contents(&mut self, depth: usize) -> Option<()> {
        let Self::Constructed(_, members) = self else { return Some(()) };
        if let [Self::Primitive(OBJECT_IDENTIFIER, kind), Self::Constructed(TAGGED_0, content)] = &mut members[..]
            && kind == DATA
            && let [Self::Primitive(OCTET_STRING, bytes)] = &mut content[..]
        {
            let mut inner = parse(bytes, depth + 1)?.into_iter().next()?;
            inner.encode_contents(depth + 1)?;
            *bytes = inner.to_der();
            return Some(());
        }
        members.iter_mut().try_for_each(|member| member.encode_contents(depth + 1))
    }

    pub fn to_der(&self) -> Vec<u8> {
        let (identifier, content) = match self {
            Self::Primitive(identifier, bytes) => (*identifier, bytes.clone()),
            Self::Constructed(identifier, members) => (*identifier, members.iter().flat_map(Self::to_der).collect()),
        };
        let digits: Vec<u8> = content.len().to_be_bytes().into_iter().skip_while(|digit| *digit == 0).collect();
        let length = match u8::try_from(content.len()) {
            Ok(short @ ..0x80) => vec![short],
            _ => [vec![0x80 | digits.len() as u8], digits].concat(),
        };
        [vec![identifier], length, content].concat()
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn sample() -> Vec<u8> {
        std::fs::read(concat!(env!("CARGO_MANIFEST_DIR"), "/tests/fixtures/pfx/ber.pfx")).unwrap()
    }

    fn encoded_anew(file: &[u8]) -> Option<Vec<u8>> {
        with_contents_in_der(parse(file, 0)?.into_iter().next()?)
    }

    #[test]
    fn a_file_that_is_cut_off_or_has_any_byte_changed_causes_no_panic() {
        let file = sample();
        assert!(encoded_anew(&file).is_some());
        for at in 0..file.len() {
            assert!(encoded_anew(&file[..at]).is_none());
            for byte in [0, 0x1f, 0x24, 0x80, 0x88, 0xff] {
                let mut damaged = file.clone();
                damaged[at] = byte;
                assert!(encoded_anew(&damaged).is_none_or(|der| der.len() < 2 * file.len()));
            }
        }
    }

    #[test]
    fn contents_within_contents_end_at_the_deepest_level() {
        let wrap = |inner: Vec<u8>, _| {
            let content = Value::Constructed(TAGGED_0, vec![Value::Primitive(OCTET_STRING, inner)]);
            Value::Constructed(SEQUENCE, vec![Value::Primitive(OBJECT_IDENTIFIER, DATA.into()), content]).to_der()
        };
        let empty_in_ber = vec![SEQUENCE, 0x80, 0, 0];
        assert!(encoded_anew(&(0..2).fold(empty_in_ber.clone(), wrap)).is_some());
        assert!(encoded_anew(&(0..MAX_DEPTH).fold(empty_in_ber, wrap)).is_none());
    }

    #[test]
    fn the_mac_of_a_file_in_ber_is_still_checked() {
        let mut file = sample();
        file[3000] ^= 1;
        assert!(matches!(open(&file, "pässword 1"), Err(Error::MacError(_))));
    }
}
