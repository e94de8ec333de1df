# Sum of squared differences: template and data must share their unit.
name: ssd
