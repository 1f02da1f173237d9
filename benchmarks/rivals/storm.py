"""Reads a PRISM program and a query as JSON. Prints Storm's seconds, its answer, and the states that it built."""

import json
import sys
import tempfile
import time

import stormpy

question = json.load(sys.stdin)
with tempfile.NamedTemporaryFile("w", suffix=".sm") as file:
    file.write(question["program"])
    file.flush()
    began = time.process_time()
    program = stormpy.parse_prism_program(file.name, prism_compatibility=True)
    properties = stormpy.parse_properties(question["query"], program)
    model = stormpy.build_model(program, properties)
    answer = stormpy.model_checking(model, properties[0], only_initial_states=True)[model.initial_states[0]]
    seconds = time.process_time() - began
    value, *_bounds = str(answer).split()
    print(seconds, value, model.nr_states)
