//! Reading typed values from the tree, with errors that say where and why.

use super::{
    document::{Fault, Node, Value},
    Words,
};
use std::ops::RangeInclusive;

/// A node, and the keys that lead to it.
pub struct Item<'a> {
    node: &'a Node,
    path: String,
}

impl<'a> Item<'a> {
    pub fn root(node: &'a Node) -> Self {
        let path = String::new();
        Self { node, path }
    }

    pub fn refuse<T>(&self, cause: impl AsRef<str>) -> Result<T, Fault> {
        Err(self.fault(cause))
    }

    pub fn fault(&self, cause: impl AsRef<str>) -> Fault {
        let what = match self.path.as_str() {
            "" => "the file",
            path => path,
        };
        let (line, cause) = (self.node.line, format!("{what} {}", cause.as_ref()));
        Fault { line, cause }
    }

    pub fn must_be<T>(&self, wanted: impl AsRef<str>) -> Result<T, Fault> {
        let short = |text: &str| text.chars().take(90).collect::<String>();
        let found = match &*self.node.value {
            Value::Null => "empty".into(),
            Value::Plain(text) => short(text).escape_debug().to_string(),
            Value::Quoted(text) => format!("the text {:?}", short(text)),
            Value::List(_) => "a list".into(),
            Value::Map(_) => "a mapping".into(),
        };
        self.refuse(format!("must be {}, not {found}", wanted.as_ref()))
    }

    fn is_null(&self) -> bool {
        matches!(*self.node.value, Value::Null) || self.plain() == "null"
    }

    /// The keys and values of a mapping.
    pub fn entries(&self) -> Result<Vec<(&'a str, Self)>, Fault> {
        let Value::Map(entries) = &*self.node.value else {
            return self.must_be("a mapping of keys to values");
        };
        let dot = if self.path.is_empty() { "" } else { "." };
        let entry = |(key, node): &'a (String, Node)| {
            let path = format!("{}{dot}{}", self.path, key.escape_debug());
            (key.as_str(), Self { node, path })
        };
        Ok(entries.iter().map(entry).collect())
    }

    /// A mapping that has no keys but `known`.
    pub fn only(self, known: &[&str]) -> Result<Self, Fault> {
        for (key, item) in self.entries()? {
            if !known.contains(&key) {
                let distance = |other: &&&str| {
                    strsim::damerau_levenshtein(&other.to_lowercase(), &key.to_lowercase())
                };
                let near = known.iter().min_by_key(distance);
                let near = near.filter(|near| distance(near) <= 2 && self.find(near).is_none());
                return item.refuse(match near {
                    Some(near) => format!("is not a known key: did you mean `{near}`?"),
                    None => format!("is not a known key: use {}", one_of(known)),
                });
            }
        }
        Ok(self)
    }

    fn find(&self, key: &str) -> Option<Self> {
        let mut entries = self.entries().ok()?.into_iter();
        entries.find(|entry| entry.0 == key).map(|entry| entry.1)
    }

    pub fn required(&self, key: &str) -> Result<Self, Fault> {
        let missing = || self.refuse(format!("lacks the key `{key}`: add it"));
        self.find(key).map_or_else(missing, Ok)
    }

    /// A key with no value counts as absent.
    pub fn optional<T>(
        &self,
        key: &str,
        read: impl FnOnce(Self) -> Result<T, Fault>,
    ) -> Result<Option<T>, Fault> {
        let item = self.find(key).filter(|item| !item.is_null());
        item.map(read).transpose()
    }

    fn plain(&self) -> &'a str {
        match &*self.node.value {
            Value::Plain(text) => text,
            _ => "",
        }
    }

    pub fn text(&self) -> Result<String, Fault> {
        match &*self.node.value {
            Value::Plain(text) | Value::Quoted(text) => Ok(text.clone()),
            _ => self.must_be("text"),
        }
    }

    pub fn choice(&self, choices: &[&'static str]) -> Result<&'static str, Fault> {
        let text = self.text().unwrap_or_default();
        let found = choices.iter().copied().find(|choice| *choice == text);
        found.map_or_else(|| self.must_be(one_of(choices)), Ok)
    }

    pub fn truth(&self) -> Result<bool, Fault> {
        match self.plain().to_lowercase().as_str() {
            "true" | "yes" | "on" => Ok(true),
            "false" | "no" | "off" => Ok(false),
            _ => self.must_be("true or false"),
        }
    }

    pub fn number(&self) -> Result<f64, Fault> {
        match self.plain().parse::<f64>() {
            Ok(number) if number.is_finite() && number >= 0.0 => Ok(number),
            _ => self.must_be("a number from 0"),
        }
    }

    pub fn whole(&self, range: RangeInclusive<u32>) -> Result<u32, Fault> {
        let small = match integer(self.plain()) {
            Some([low, 0, 0, 0]) => u32::try_from(low).ok().filter(|n| range.contains(n)),
            _ => None,
        };
        let (first, last) = range.into_inner();
        let wanted = format!("a whole number from {first} to {last}");
        small.map_or_else(|| self.must_be(wanted), Ok)
    }

    /// A number of at most `width` bits. It may be in quotes, since JSON tools round long ones.
    pub fn bits(&self, width: u32) -> Result<Words, Fault> {
        let fits =
            |words: &Words| (width..256).all(|n| words[n as usize / 64] & (1 << (n % 64)) == 0);
        let words = integer(&self.text().unwrap_or_default()).filter(fits);
        let wanted = format!("a whole number from 0 to 2^{width} - 1, with no leading zero");
        words.map_or_else(|| self.must_be(wanted), Ok)
    }
}

fn one_of(choices: &[&str]) -> String {
    match choices {
        [rest @ .., last] if !rest.is_empty() => format!("{} or {last}", rest.join(", ")),
        _ => choices.concat(),
    }
}

/// Up to 256 bits. `010` is refused, because it is 8 in YAML 1.1 and 10 in YAML 1.2.
fn integer(text: &str) -> Option<Words> {
    let text = text.strip_suffix(".0").unwrap_or(text).replace('_', "");
    let (radix, digits) = match text.as_bytes() {
        [b'0', b'x' | b'X', _, ..] => (16, &text[2..]),
        [b'0', b'o', _, ..] => (8, &text[2..]),
        [b'0', b'b', _, ..] => (2, &text[2..]),
        [b'0'] | [b'1'..=b'9', ..] => (10, &text[..]),
        _ => return None,
    };
    digits.chars().try_fold([0; 4], |mut words: Words, digit| {
        let mut carry = u128::from(digit.to_digit(radix)?);
        for word in &mut words {
            carry += u128::from(*word) * u128::from(radix);
            (*word, carry) = (carry as u64, carry >> 64);
        }
        (carry == 0).then_some(words)
    })
}
