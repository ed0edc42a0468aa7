"""The family of the stored journal and checkpoint. A journal knows its source: never change it."""

import structmdp as sm


def sensor(price=3):
    def step(age, action):
        success = 0.7 * (action == "send")
        yield success, 1, age + price * (action == "send")
        yield 1 - success, min(age + 1, 30), age + price * (action == "send")

    return sm.build(1, ["wait", "send"], step)
