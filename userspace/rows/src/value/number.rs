//! Decimal numbers, respelled as text so that no digit is lost to a float.

fn digits(text: &[u8]) -> (&[u8], &[u8]) {
    text.split_at(text.iter().take_while(|it| it.is_ascii_digit()).count())
}

/// The digits before the point, those after it, and the exponent. What has a `+` or a zero in
/// front is more often a telephone number or a code, and is no number here.
fn parse(text: &[u8]) -> Option<(&[u8], &[u8], isize)> {
    let (whole, rest) = digits(text);
    let (fraction, rest) = match rest {
        [b'.', rest @ ..] => Some(digits(rest)).filter(|it| !it.0.is_empty())?,
        _ => (&[][..], rest),
    };
    if matches!((whole, fraction), ([b'0', _, ..], _) | ([], [])) {
        return None;
    }
    let exponent = match rest {
        [] => 0,
        [b'e' | b'E', b'0'..=b'9', ..] if whole == b"0" && fraction.is_empty() => return None,
        [b'e' | b'E', rest @ ..] => std::str::from_utf8(rest).ok()?.parse().ok()?,
        _ => return None,
    };
    (-999..=999)
        .contains(&exponent)
        .then_some((whole, fraction, exponent))
}

/// If `text` is a number, appends it with no exponent and no needless zero. A half is rounded away
/// from zero.
pub fn respell(text: &[u8], round: Option<u8>, out: &mut Vec<u8>) -> bool {
    let unsigned = text.strip_prefix(b"-");
    let Some((whole, fraction, exponent)) = parse(unsigned.unwrap_or(text)) else {
        return false;
    };
    // Zeros in front, so that the point falls within the digits and a carry has a place.
    let (start, point) = (out.len(), whole.len() as isize + exponent);
    let zeros = 1 + (-point).max(0) as usize;
    let point = start + (zeros as isize + point) as usize;
    out.resize(start + zeros, b'0');
    out.extend_from_slice(whole);
    out.extend_from_slice(fraction);
    out.resize(out.len().max(point), b'0');
    if let Some(end) = round
        .map(|it| point + usize::from(it))
        .filter(|&end| end < out.len())
    {
        let mut carry = out[end] >= b'5';
        out.truncate(end);
        for digit in out[start..].iter_mut().rev() {
            (*digit, carry) = match (*digit, carry) {
                (b'9', true) => (b'0', true),
                (digit, carry) => (digit + u8::from(carry), false),
            };
        }
    }
    while out.len() > point && out.ends_with(b"0") {
        out.pop();
    }
    if out.len() > point {
        out.insert(point, b'.');
    }
    let needless = out[start..point - 1]
        .iter()
        .take_while(|&&it| it == b'0')
        .count();
    out.drain(start..start + needless);
    if unsigned.is_some() && out[start..] != *b"0" {
        out.insert(start, b'-');
    }
    true
}
