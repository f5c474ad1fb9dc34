//! Numbers, modes, groups and durations as users type them.

use nix::unistd::Group;
use std::time::Duration;

/// Decimal, or hex after `0x`; either may hold underscores.
pub fn value(text: &str) -> Result<u64, String> {
    let plain = text.trim().replace('_', "");
    let (digits, radix) = match plain.strip_prefix("0x").or(plain.strip_prefix("0X")) {
        Some(digits) => (digits, 16),
        None => (plain.as_str(), 10),
    };
    let all = |radix| !digits.is_empty() && digits.chars().all(|c| c.is_digit(radix));
    if all(radix) {
        return u64::from_str_radix(digits, radix).map_err(|_| {
            format!("{text:?} is too large: the largest number is 0xffffffffffffffff")
        });
    }
    Err(if plain.starts_with('-') {
        format!("{text:?} is negative: use a number from 0 up")
    } else if all(16) {
        format!("{text:?} is not a decimal number: for hex, write 0x{digits}")
    } else {
        format!("{text:?} is not a number: write decimal, as in 255, or hex, as in 0xff")
    })
}

/// An address or a size.
pub fn index(text: &str) -> Result<u32, String> {
    let too_large = |_| format!("{text:?} is too large: a table has at most 1048576 contexts");
    value(text)?.try_into().map_err(too_large)
}

pub fn mode(text: &str) -> Result<u32, String> {
    let mode = u32::from_str_radix(text.strip_prefix("0o").unwrap_or(text), 8);
    let mode = mode.ok().filter(|&mode| mode <= 0o777);
    mode.ok_or_else(|| format!("{text:?} is not a mode: write octal up to 0777, as in 0660"))
}

/// A name, or else a number.
pub fn group(text: &str) -> Result<u32, String> {
    let named = Group::from_name(text)
        .ok()
        .flatten()
        .map(|group| group.gid.as_raw());
    let gid = named.or(text.parse().ok()).filter(|&gid| gid != u32::MAX);
    gid.ok_or_else(|| format!("there is no group {text:?}: `id` lists yours"))
}

/// With a unit, or else in seconds.
pub fn duration(text: &str) -> Result<Duration, String> {
    let seconds = text
        .parse()
        .ok()
        .and_then(|s| Duration::try_from_secs_f64(s).ok());
    let duration = seconds.or_else(|| humantime::parse_duration(text).ok());
    duration.ok_or_else(|| format!("{text:?} is not a duration: write it as in 5s, 250ms or 2m"))
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn numbers() {
        for (text, number) in [
            ("0", 0),
            ("010", 10),
            ("1_000", 1000),
            ("0xff", 255),
            ("0XDEAD_beef", 0xDEAD_BEEF),
            ("18446744073709551615", u64::MAX),
            ("0x0000ffffffffffffffff", u64::MAX),
        ] {
            assert_eq!(value(text), Ok(number));
        }
    }

    #[test]
    fn each_kind_of_bad_number_has_its_own_message() {
        for (text, message) in [
            ("18446744073709551616", "too large"),
            ("0x1_0000_0000_0000_0000", "too large"),
            ("-1", "negative"),
            ("ff", "write 0xff"),
            ("", "not a number"),
            ("_", "not a number"),
            ("0x", "not a number"),
            ("0x+1", "not a number"),
            ("1.5", "not a number"),
            ("1,000", "not a number"),
        ] {
            assert!(value(text).unwrap_err().contains(message), "{text}");
        }
        assert!(index("4294967296").unwrap_err().contains("too large"));
    }

    #[test]
    fn modes_groups_and_durations() {
        assert_eq!(
            ["660", "0660", "0o660"].map(mode),
            [Ok(0o660), Ok(0o660), Ok(0o660)]
        );
        assert!(mode("1777").is_err() && mode("089").is_err() && mode("rw").is_err());
        assert_eq!((group("root"), group("12345")), (Ok(0), Ok(12345)));
        assert!(group("no such group").is_err());
        for (text, ms) in [
            ("5s", 5000),
            ("250ms", 250),
            ("1.5", 1500),
            ("0.5s", 500),
            ("0", 0),
        ] {
            assert_eq!(duration(text), Ok(Duration::from_millis(ms)));
        }
        assert!(duration("-1").is_err() && duration("soon").is_err() && duration("inf").is_err());
    }
}
