//! Reading an object that is written as the one before it was.
//!
//! `serde_json` checks the first object. What stands between its values then serves as a template,
//! so that in the next objects only the values are left to check.

use super::canonical::{self, Members};
use crate::names::Name;
use anyhow::{anyhow, Result};
use serde_json::{value::RawValue, Deserializer};
use std::ops::Range;

#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Form {
    /// A number or a boolean.
    Word,
    /// A string that has no escape, without its quotes.
    Text,
    Null,
    /// Any JSON.
    Raw,
    /// Replaced by its text, whose place is in a buffer of such texts.
    Decoded,
}

/// A value's place in its object.
pub struct Span {
    start: u32,
    end: u32,
    pub form: Form,
}

impl Span {
    #[inline(always)]
    pub fn new(range: Range<usize>, form: Form) -> Self {
        Self {
            start: range.start as u32,
            end: range.end as u32,
            form,
        }
    }

    #[inline(always)]
    pub fn of<'a>(&self, bytes: &'a [u8]) -> &'a [u8] {
        &bytes[self.start as usize..self.end as usize]
    }
}

#[derive(Default)]
pub struct Template {
    pub names: Vec<Name>,
    /// The text before each value, and then that after the last.
    gaps: Vec<Gap>,
}

/// Some text, and its first 16 bytes in a form that takes one step to compare.
#[derive(Clone, Default)]
struct Gap {
    text: Vec<u8>,
    start: u128,
    mask: u128,
}

impl Gap {
    fn set(&mut self, text: &[u8]) {
        text.clone_into(&mut self.text);
        let start = text.iter().take(16).rev();
        (self.start, self.mask) = start.fold((0, 0), |(start, mask), &byte| {
            ((start << 8) | u128::from(byte), (mask << 8) | 0xFF)
        });
    }

    #[inline(always)]
    fn starts(&self, bytes: &[u8]) -> bool {
        match bytes.first_chunk() {
            Some(start) if self.text.len() <= 16 => {
                u128::from_le_bytes(*start) & self.mask == self.start
            }
            _ => bytes.starts_with(&self.text),
        }
    }
}

/// The place of the first quote, backslash or control character from `at` on.
#[inline(always)]
fn string_end(bytes: &[u8], mut at: usize) -> Option<usize> {
    const ONES: u64 = u64::MAX / 0xFF;
    let below = |word: u64, limit: u64| word.wrapping_sub(ONES * limit) & !word;
    while let Some(eight) = bytes.get(at..)?.first_chunk() {
        let word = u64::from_le_bytes(*eight);
        let equal = |byte: u8| below(word ^ (ONES * u64::from(byte)), 1);
        let found = (equal(b'"') | equal(b'\\') | below(word, 0x20)) & (ONES * 0x80);
        if found != 0 {
            return Some(at + found.trailing_zeros() as usize / 8);
        }
        at += 8;
    }
    let stops = |byte: &u8| matches!(byte, b'"' | b'\\' | ..0x20);
    bytes[at..].iter().position(stops).map(|len| at + len)
}

#[inline(always)]
fn digits_end(bytes: &[u8], start: usize) -> Option<usize> {
    let len = bytes
        .get(start..)?
        .iter()
        .take_while(|it| it.is_ascii_digit())
        .count();
    (len > 0).then_some(start + len)
}

/// The end of the simple value at `at`, if there is one.
#[inline(always)]
fn simple_end(bytes: &[u8], at: usize) -> Option<usize> {
    let word = |word: &[u8]| bytes[at..].starts_with(word).then_some(at + word.len());
    match *bytes.get(at)? {
        b'"' => string_end(bytes, at + 1)
            .filter(|&end| bytes[end] == b'"')
            .map(|end| end + 1),
        b'n' => word(b"null"),
        b't' => word(b"true"),
        b'f' => word(b"false"),
        first => {
            let start = at + usize::from(first == b'-');
            let mut end =
                digits_end(bytes, start).filter(|&end| end == start + 1 || bytes[start] != b'0')?;
            if bytes.get(end) == Some(&b'.') {
                end = digits_end(bytes, end + 1)?;
            }
            if let Some(b'e' | b'E') = bytes.get(end) {
                let signed = matches!(bytes.get(end + 1), Some(b'+' | b'-'));
                end = digits_end(bytes, end + 1 + usize::from(signed))?;
            }
            Some(end)
        }
    }
}

/// The end of the string, array or object at `at`, if it is sound and on one line.
#[cold]
fn other_end(bytes: &[u8], at: usize) -> Option<usize> {
    bytes.get(at).filter(|first| b"\"[{".contains(first))?;
    let value: &RawValue = Deserializer::from_slice(&bytes[at..])
        .into_iter()
        .next()?
        .ok()?;
    let json = value.get().as_bytes();
    memchr::memchr2(b'\n', b'\r', json)
        .is_none()
        .then_some(at + json.len())
}

impl Template {
    /// Fills `values` from the object that starts `bytes`, if it fits. Returns its length.
    #[inline(always)]
    pub fn fit(&self, bytes: &[u8], values: &mut Vec<Span>) -> Option<usize> {
        let (last, gaps) = self.gaps.split_last()?;
        let after = |at: usize, gap: &Gap| gap.starts(&bytes[at..]).then_some(at + gap.text.len());
        let mut end = 0;
        values.clear();
        for gap in gaps {
            let start = after(end, gap)?;
            let simple = simple_end(bytes, start);
            end = simple.or_else(|| other_end(bytes, start))?;
            values.push(match (simple, bytes[start]) {
                (None, _) => Span::new(start..end, Form::Raw),
                (_, b'"') => Span::new(start + 1..end - 1, Form::Text),
                (_, b'n') => Span::new(start..end, Form::Null),
                _ => Span::new(start..end, Form::Word),
            });
        }
        after(end, last)
    }

    /// Becomes the template of the object that starts `bytes`, and fills `values` from it. Returns
    /// its length, and whether its names are others than before.
    pub fn learn(&mut self, bytes: &[u8], values: &mut Vec<Span>) -> Result<(usize, bool)> {
        let mut objects = Deserializer::from_slice(bytes).into_iter();
        let object = objects
            .next()
            .ok_or_else(|| canonical::not_an_object("there is none"))?;
        let Members(members) = object.map_err(|error| {
            // Python writes these unless it is told not to.
            let line = bytes
                .split(|&byte| byte == b'\n')
                .nth(error.line().saturating_sub(1));
            match line.and_then(|line| line.get(error.column().checked_sub(1)?..)) {
                Some([b'N', b'a', b'N', ..] | [b'I', b'n', b'f', b'i', ..]) => {
                    anyhow!("JSON has no NaN or Infinity: export them as null or as strings")
                }
                _ => canonical::invalid(error),
            }
        })?;
        let (len, mut end) = (objects.byte_offset(), 0);
        let mut renamed = self.gaps.len() != members.len() + 1;
        self.names.resize(members.len(), Vec::new());
        self.gaps.resize(members.len() + 1, Gap::default());
        values.clear();
        for (at, (name, value)) in members.iter().enumerate() {
            let name = canonical::string(name.get().as_bytes())?;
            renamed |= *name != self.names[at];
            (*name).clone_into(&mut self.names[at]);
            let start = value.get().as_ptr().addr() - bytes.as_ptr().addr();
            self.gaps[at].set(&bytes[end..start]);
            end = start + value.get().len();
            values.push(Span::new(
                start..end,
                if bytes[start] == b'n' {
                    Form::Null
                } else {
                    Form::Raw
                },
            ));
        }
        self.gaps[members.len()].set(&bytes[end..len]);
        if renamed {
            let mut names: Vec<_> = self.names.iter().map(Vec::as_slice).collect();
            names.sort_unstable();
            canonical::check_distinct(names.into_iter())?;
        }
        Ok((len, renamed))
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    /// Every text of up to six of the bytes that matter, as a value.
    #[test]
    fn a_template_takes_only_what_serde_takes() {
        let (alphabet, mut template, mut values) =
            (b"01-.e+\"\\\t", Template::default(), Vec::new());
        template.learn(br#"{"a":1}"#, &mut values).unwrap();
        for (len, number) in (0..=6).flat_map(|len| (0..9usize.pow(len)).map(move |n| (len, n))) {
            let value: Vec<_> = (0..len)
                .map(|at| alphabet[number / 9usize.pow(at) % 9])
                .collect();
            let object = [
                &br#"{"a":"#[..],
                &value,
                b"}",
                &[b' '; 24][..len as usize * 4],
            ]
            .concat();
            let valid = serde_json::from_slice::<Members<'_>>(&object).is_ok();
            let expected = valid && value.trim_ascii() == value;
            assert_eq!(
                template.fit(&object, &mut values).is_some(),
                expected,
                "{}",
                value.escape_ascii()
            );
        }
    }
}
