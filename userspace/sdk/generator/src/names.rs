//! Names in each language's case.

/// `IMUFlowMeter` becomes `imu_flow_meter`.
pub fn snake(name: &str) -> String {
    let letters = name.as_bytes();
    let mut snake = String::new();
    for (at, letter) in letters.iter().enumerate() {
        let starts_a_word = at > 0
            && letter.is_ascii_uppercase()
            && (!letters[at - 1].is_ascii_uppercase()
                || letters.get(at + 1).is_some_and(u8::is_ascii_lowercase));
        if starts_a_word {
            snake.push('_');
        }
        snake.push(letter.to_ascii_lowercase().into());
    }
    snake
}

/// `flow_rate` becomes `FlowRate`. Where that would confuse two of `all`, such as `a_1` and `a1`,
/// the underscores that no capital stands for are kept.
pub fn pascal(name: &str, all: &[&str]) -> String {
    let plain = |name: &str| exact_pascal(name).replace('_', "");
    match all
        .iter()
        .any(|&other| other != name && plain(other) == plain(name))
    {
        true => exact_pascal(name),
        false => plain(name),
    }
}

fn exact_pascal(name: &str) -> String {
    let mut pascal = String::from("_");
    for letter in name.chars() {
        if letter.is_ascii_lowercase() && pascal.ends_with('_') {
            pascal.pop();
            pascal.push(letter.to_ascii_uppercase());
        } else {
            pascal.push(letter);
        }
    }
    pascal
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn words_are_found() {
        let names = ["FlowMeter", "IMUFusion", "H264Delta", "A", "PumpIO"];
        let snakes = ["flow_meter", "imu_fusion", "h264_delta", "a", "pump_io"];
        assert_eq!(names.map(snake), snakes);
    }

    #[test]
    fn different_names_stay_different() {
        let all = ["a_b", "a__b", "a1", "a_1", "a", "a_", "sensor_2"];
        let pascals = ["AB", "A_B", "A1", "A_1", "A", "A_", "Sensor2"];
        assert_eq!(all.map(|name| pascal(name, &all)), pascals);
    }
}
