"""The search over a user's discrete controls. It ends by handing the best combination to the usual climb.

1. The choices are relaxed to shares and climbed with the rest, and then held a part at a time, the clearest first.
2. Those roundings race each other, with the rest climbed again. If there are few combinations, all of them join in.
3. Otherwise the winner races its neighbours, which change one choice or swap two, until none beats it.

So a relaxation that misleads, or a function that has no gradient in the choices, costs only the first step.

    combinations.py   the choices as rows of options, and their neighbours
    relaxation.py     step 1
    race.py           steps 2 and 3
"""
